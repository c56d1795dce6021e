"""The classes that most pretrained networks tell apart."""

from importlib import resources


def imagenet_classes() -> dict[str, str]:
    """ImageNet's 1,000 WordNet ids and their names, in the order of the logits."""
    text = resources.files(__package__).joinpath("imagenet_classes.txt").read_text("utf-8")
    return dict(line.split(" ", 1) for line in text.splitlines())
