import io
import os
import pickle
import random
import tracemalloc
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from spp_jax import InputError
from spp_jax.models.pretrained.torch_file import read_state_dict
from spp_jax.models.pretrained.weight_files import read_weights
from tests.samples import FIXTURES

SAVED = FIXTURES.with_name("pytorch")
VALUES = np.arange(6, dtype=np.float32)


def plain(value):
    """Its instructions, to put among others."""
    return pickle.dumps(value, 2)[2:-1]


def storage(view=None):
    return b"(" + plain("storage") + b"ctorch\nFloatStorage\n" + _each("0", "cpu", 6, view) + b"tQ"


def _each(*values):
    return b"".join(map(plain, values))


def tensor(offset=0, shape=(2, 3), strides=(3, 1), *rest):
    fields = storage() + _each(offset, shape, strides, False, None, *rest)
    return b"ctorch._utils\n_rebuild_tensor_v2\n(" + fields + b"tR"


def named(**instructions):
    return b"}(" + b"".join(plain(name) + each for name, each in instructions.items()) + b"u"


def legacy(instructions):
    start = [0x1950A86A20F9469CFC6C, 1001, {"little_endian": True}]
    pickles = [*map(plain, start), instructions, plain(["0"])]
    data = len(VALUES).to_bytes(8, "little") + VALUES.tobytes()
    return b"".join(b"\x80\x02" + each + b"." for each in pickles) + data


def zipped(members, method=zipfile.ZIP_STORED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(f"archive/{name}", content)
    return file.getvalue()


def members_of(name):
    with zipfile.ZipFile(SAVED / name) as archive:
        return {each.partition("/")[2]: archive.read(each) for each in archive.namelist()}


def as_zip(instructions, **more):
    return zipped(
        {"data.pkl": b"\x80\x02" + instructions + b".", "data/0": VALUES.tobytes(), **more}
    )


def peak_of_reading(content):
    """Its memory in bytes, and the refusal if there is one."""
    tracemalloc.start()
    try:
        read_state_dict(content)
    except InputError as error:
        return tracemalloc.get_traced_memory()[1], str(error)
    else:
        return tracemalloc.get_traced_memory()[1], None
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "name", ["zip.pth", "legacy.pth", "checkpoint.pth", "protocol4.pth", "tensors.safetensors"]
)
def test_what_pytorch_saved_is_read_exactly(name):
    state = read_weights([SAVED / name])
    with np.load(SAVED / "tensors.npz") as expected:
        assert set(state) == set(expected)
        for key, array in state.items():
            assert_array_equal(array.astype(np.float32), expected[key], strict=True)
    assert {state[key].dtype.name for key in ("half", "brain", "double")} == {"float32"}


def test_an_archive_that_was_compressed_afterwards_is_read():
    state = read_state_dict(zipped(members_of("zip.pth"), zipfile.ZIP_DEFLATED))
    assert_array_equal(state["sliced"], read_weights([SAVED / "zip.pth"])["sliced"])


def test_the_tensors_of_early_releases_are_read():
    def filled(view):
        return b"ctorch\nFloatTensor\n)R(" + storage(view) + _each(1, (2,), (2,)) + b"tb"

    parameter = b"ctorch.nn.parameter\nParameter\n)R(" + filled(None) + b"NN\x88\x89tb"
    pairs = b"](](U\x01a" + parameter + b"e](U\x01b" + filled(("1", 2, 4)) + b"ee"
    state = read_state_dict(legacy(b"ccollections\nOrderedDict\n" + pairs + b"\x85R"))
    assert {name: array.tolist() for name, array in state.items()} == {"a": [1, 3], "b": [3, 5]}


def test_the_weights_are_found_in_a_checkpoint_unless_there_is_a_choice():
    first, second = named(a=tensor()), named(b=tensor())
    for checkpoint in (
        named(ema=second, model=first),
        named(epoch=plain(1), loss=tensor(), mine=first),
        named(model=named(state_dict=first)),
    ):
        assert list(read_state_dict(as_zip(checkpoint))) == ["a"]
    with pytest.raises(InputError, match=r"several sets of weights \('student', 'teacher'\)"):
        read_state_dict(as_zip(named(student=first, teacher=second)))


@pytest.mark.parametrize("protocol", [2, 4, 5])
@pytest.mark.parametrize("form", [legacy, as_zip])
def test_a_file_cannot_run_code(tmp_path, form, protocol):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    with pytest.raises(InputError, match=r"mkdir.*no code from a file is run"):
        read_state_dict(form(pickle.dumps({"a": Payload()}, protocol)[2:-1]))
    assert not (tmp_path / "ran").exists()


HUGE = (2**31 - 1).to_bytes(4, "little")
# Each level holds the one before it twice, so that hashing it would take 2**90 steps.
DOUBLING = b")" + b"q\x00h\x00\x86" * 90


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (as_zip(named(a=tensor(0, (2**20, 2**20), (0, 0)))), "claim far more"),
        (as_zip(named(a=tensor(1))), "damaged"),
        (as_zip(named(a=tensor(0, (2, 3), (-3, 1)))), "damaged"),
        (as_zip(named(a=tensor(0, (2**31 + 1,), (2**31,)))), "damaged"),
        (as_zip(named(a=tensor(0, (2, 3), (3, 1), {"neg": True}))), "negated"),
        (as_zip(b"}r" + HUGE), "no named tensors"),
        (legacy(b"B" + HUGE), "damaged"),
        (as_zip(b"}" + DOUBLING + b"Ns"), "no named tensors"),
        (as_zip(b"}q\x09" + plain("model") + b"h\x09s"), "no named tensors"),
        (legacy(b"(ios\nsystem\n"), "damaged"),
        (legacy(named(a=tensor()))[:-1], "cut short"),
        (zipped({"data.pkl": bytes(10**7)}, zipfile.ZIP_DEFLATED), "would unpack"),
        (zipped({"data.pkl": b"}."}, zipfile.ZIP_LZMA), "compressed in a way"),
        (as_zip(named(a=tensor()), byteorder=b"big"), "big-endian"),
        (as_zip(b"}", **{"constants.pkl": b""}), "TorchScript"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_hostile_file_is_refused_in_little_memory(content, cause):
    peak, refusal = peak_of_reading(content)
    assert cause in refusal
    assert peak < 10**6


def test_an_endless_list_of_contents_is_given_up(monkeypatch):
    monkeypatch.setattr("spp_jax.models.pretrained.tensor_pickle._MOST_INSTRUCTIONS", 1000)
    with pytest.raises(InputError, match="far longer"):
        read_state_dict(legacy(b"]" * 1000))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "it is empty"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (b"\n<!DOCTYPE html>", "web page"),
        (b"\xff\xd8\xff\xe0 a photograph", "takes its model first"),
        (b"some notes", "neither a safetensors file nor"),
        (bytes(257) + b"ustar", "since 2017"),
        (pickle.dumps({"a": 1}), "torch.save did not write"),
        (zipped({"photo.jpg": b""}), "unpack it first"),
        ((SAVED / "module.pth").read_bytes(), r"ReLU.*model\.state_dict\(\)"),
        ((SAVED / "zip.pth").read_bytes()[:-40], "damaged or cut short"),
        ((SAVED / "tensors.safetensors").read_bytes()[:-4], "damaged or cut short"),
        (as_zip(named(weight=tensor()).replace(b"Float", b"Char")), "quantised"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_file_is_named_with_its_fault(tmp_path, content, cause):
    (path := tmp_path / "weights.pth").write_bytes(content)
    with pytest.raises(InputError, match=rf"weights\.pth cannot be read: .*{cause}"):
        read_weights([path])


def mutated(content, rng):
    content = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 6])):
        at, length = rng.randrange(len(content) + 1), rng.choice([1, 1, 2, 4, 30])
        source = rng.randrange(len(content) + 1)
        choices = [rng.randbytes(length), b"\xff" * length, content[source : source + length], b""]
        content[at : at + rng.choice([0, length, length])] = rng.choice(choices)
    return bytes(content)


@pytest.mark.parametrize("name", ["zip.pth", "legacy.pth", "protocol4.pth", "tensors.safetensors"])
def test_any_mutation_gives_arrays_or_one_refusal(tmp_path, name):
    """`SPP_JAX_FUZZ=50000` runs it for longer."""
    rng, original, path = random.Random(name), (SAVED / name).read_bytes(), tmp_path / name
    members, outcomes = members_of(name) if original.startswith(b"PK") else {}, set()
    for turn in range(int(os.environ.get("SPP_JAX_FUZZ", 300))):
        if members and turn % 3:  # Inside the archive, or its checksums would stop nearly all.
            content = zipped(members | {"data.pkl": mutated(members["data.pkl"], rng)})
        else:
            content = mutated(original, rng)
        path.write_bytes(content)
        try:
            state = read_weights([path])
        except InputError as error:
            assert str(error).startswith(f"{path} cannot be read: ")
            outcomes.add("refused")
        else:
            assert sum(array.copy().nbytes for array in state.values()) <= 16 * len(content)
            outcomes.add("read")
    assert outcomes == {"read", "refused"}
