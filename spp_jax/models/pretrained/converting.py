"""From a repository, a folder or a file of other people's weights to a network's bundle."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from spp_jax.errors import InputError
from spp_jax.models.pretrained.families import convert, require_known
from spp_jax.models.pretrained.hub import Address, snapshot_of
from spp_jax.models.pretrained.kept import kept_conversion
from spp_jax.models.pretrained.repository import Repository, open_repository
from spp_jax.models.pretrained.weight_files import UnreadableWeightsError, read_weights
from spp_jax.models.storage.bundle import Bundle


@contextmanager
def _naming(source: object) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{source} cannot be opened: {error}") from error


def _converted(repository: Repository, source: object) -> Bundle:
    with _naming(source):
        require_known(repository.config)

    def read_and_convert() -> Bundle:
        state = read_weights(repository.files)
        with _naming(source):
            return convert(state, repository.config, repository.preprocessor)

    return kept_conversion(repository, read_and_convert)


def read_local(path: Path) -> Bundle:
    """A folder laid out as a repository, or a file of weights."""
    return _converted(open_repository(path), path)


def read_from_hub(name: str) -> Bundle:
    """`name` is `hf:OWNER/NAME[@REVISION]`."""
    address = Address.parse(name)
    snapshot = snapshot_of(address, _naming(name)(require_known))
    try:
        return _converted(open_repository(snapshot), name)
    except UnreadableWeightsError as error:
        raise InputError(f"{error}. To download it again, delete {address.cache}") from error
