"""Repositories of the Hugging Face Hub: from its cache if they are there, or else downloaded.

The cache is looked up by its documented layout, because importing the client that downloads takes
longer than classifying an image.
"""

from __future__ import annotations

import errno
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from spp_jax.errors import InputError
from spp_jax.models.names import HUB_PREFIX
from spp_jax.models.pretrained.repository import (
    CONFIG,
    PREPROCESSOR,
    WEIGHTS,
    files_of,
    read_config,
    standard_weights,
)
from spp_jax.progress import log

_PART = r"\w[\w.-]{0,95}"
_ADDRESS = re.compile(rf"{HUB_PREFIX}({_PART}/{_PART})(?:@({_PART}(?:/{_PART}){{0,4}}))?", re.ASCII)
_SHORT_COMMIT = re.compile("[0-9a-f]{7,39}")
_DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EACCES, errno.EROFS, errno.ENOTDIR)


class NotDownloadedError(InputError):
    """Its message ends with the place in the cache for files that are brought by hand."""


@dataclass(frozen=True)
class Address:
    repository: str
    revision: str

    @classmethod
    def parse(cls, text: str) -> Address:
        """Without a revision, it is the main branch.

        >>> Address.parse("hf:microsoft/resnet-50")
        Address(repository='microsoft/resnet-50', revision='main')
        """
        found = _ADDRESS.fullmatch(text)
        if not found or "--" in found[1] or ".." in text:
            raise InputError(f"{text} must have the form hf:OWNER/NAME or hf:OWNER/NAME@REVISION")
        return cls(found[1], found[2] or "main")

    @property
    def cache(self) -> Path:
        from huggingface_hub import constants

        return Path(constants.HF_HUB_CACHE) / f"models--{self.repository.replace('/', '--')}"

    @property
    def snapshot(self) -> Path:
        """A branch or a tag stands for the commit that it had when it was last downloaded."""
        commit = self.revision
        with suppress(OSError, ValueError):
            commit = (self.cache / "refs" / self.revision).read_text("ascii").strip()
        if _SHORT_COMMIT.fullmatch(commit):
            longer = list(self.cache.glob(f"snapshots/{commit}*"))
            commit = longer[0].name if len(longer) == 1 else commit
        return self.cache / "snapshots" / commit


def _has_own_preprocessing(config: dict[str, object]) -> bool:
    """timm's configs do. Those of transformers have theirs in a second file."""
    return "architecture" in config


def _is_whole(snapshot: Path) -> bool:
    """A download may have been interrupted, and another library fetches only what it needs."""
    weights = standard_weights(snapshot)
    if not (weights and (snapshot / CONFIG).is_file()):
        return False
    noted_absent = snapshot.parents[1] / ".no_exist" / snapshot.name / PREPROCESSOR
    return all(file.is_file() for file in files_of(weights)) and (
        (snapshot / PREPROCESSOR).is_file()
        or noted_absent.exists()
        or _has_own_preprocessing(read_config(snapshot / CONFIG))
    )


def _download(address: Address, check: Callable[[dict[str, object]], object]) -> Path:
    from huggingface_hub import constants, get_hf_file_metadata, hf_hub_download, hf_hub_url
    from huggingface_hub.errors import RemoteEntryNotFoundError

    # This fails at once, where a download would try again and again, with a warning each time.
    url = hf_hub_url(address.repository, CONFIG, revision=address.revision)
    get_hf_file_metadata(url, timeout=constants.HF_HUB_ETAG_TIMEOUT)
    snapshot = Path(hf_hub_download(address.repository, CONFIG, revision=address.revision)).parent
    check(config := read_config(snapshot / CONFIG))
    log.info("Downloading %s into %s", address.repository, address.cache)

    def fetch(name: str) -> Path | None:
        with suppress(RemoteEntryNotFoundError):
            # By commit, in case the branch moves meanwhile.
            return Path(hf_hub_download(address.repository, name, revision=snapshot.name))
        return None

    if not _has_own_preprocessing(config):
        fetch(PREPROCESSOR)
    weights = standard_weights(snapshot) or next(filter(None, map(fetch, WEIGHTS)), None)
    if weights is None:
        raise InputError(f"{address.repository} has neither {WEIGHTS[0]} nor {WEIGHTS[2]}")
    for file in files_of(weights):
        if not fetch(file.name):
            raise InputError(f"{address.repository} lacks {file.name}, which {weights.name} names")
    return snapshot


def _explained(error: Exception, address: Address) -> InputError:
    from huggingface_hub import errors

    name, page = address.repository, f"https://huggingface.co/{address.repository}"
    if isinstance(error, errors.GatedRepoError):
        return InputError(f"{name} is gated: accept its terms at {page}, then run hf auth login")
    if isinstance(error, errors.RepositoryNotFoundError):
        return InputError(f"the hub has no repository {name}; if it is private, run hf auth login")
    if isinstance(error, errors.RevisionNotFoundError):
        return InputError(f"{name} has no revision {address.revision}")
    if isinstance(error, errors.RemoteEntryNotFoundError):
        return InputError(
            f"{name} has no {CONFIG}; download its weights from {page}, and give the file's path"
        )
    if isinstance(error, errors.OfflineModeIsEnabled):
        cause = "HF_HUB_OFFLINE is set"
    else:
        reason = str(error).strip().partition("\n")[0] or type(error).__name__
        cause = f"the download failed ({reason})"
    if any(address.cache.glob("snapshots/*")):
        name += f"@{address.revision}, or a part of it,"
    return NotDownloadedError(
        f"{name} is not in the cache, and {cause}. Download {CONFIG}, {WEIGHTS[0]} and "
        f"{PREPROCESSOR} (if the page has one) from {page}/tree/{address.revision}. Put them in "
        f"{address.snapshot}"
    )


def snapshot_of(address: Address, check: Callable[[dict[str, object]], object]) -> Path:
    """The folder with a repository's configs and weights. No other file of it is fetched.

    Args:
      address: The repository.
      check: Is given `config.json` before any weights are downloaded, and may refuse it.
    """
    if _is_whole(snapshot := address.snapshot):
        return snapshot
    try:
        return _download(address, check)
    except InputError:
        raise
    except Exception as error:  # The client's errors, its HTTP library's and Xet's share no type.
        if isinstance(error, OSError) and error.errno in _DISK_FAULTS:
            advice = f"{error.strerror}; set HF_HOME to a folder that can hold the download"
            raise OSError(error.errno, advice, str(address.cache)) from error
        raise _explained(error, address) from error
