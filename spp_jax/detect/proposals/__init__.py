"""Where candidate windows come from."""
