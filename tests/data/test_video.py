from fractions import Fraction

import av
import numpy as np
import pytest

from spp_jax import InputError
from spp_jax.data.images.video import most_frames, read_frames, stated_frame_count
from tests.clips import square, white_box, write_clip

CONTAINERS = [
    ("a.mp4", "libx264"),
    ("a.MOV", "mpeg4"),
    ("a.mkv", "libx264"),
    ("a.webm", "libvpx-vp9"),
    ("a.avi", "mpeg4"),
    ("a.avi", "libx264"),
    ("a.ts", "libx264"),
    ("a.flv", "flv"),
    ("a.wmv", "wmv2"),
    ("a.h264", "libx264"),
]


@pytest.mark.parametrize(("name", "codec"), CONTAINERS)
def test_frames_come_in_order_at_their_times(tmp_path, caplog, name, codec):
    clip = write_clip(tmp_path / f"12:30 夜{name}", 12, codec=codec)
    frames = list(read_frames(clip))
    assert [white_box(frame.image)[0] for frame in frames] == list(range(0, 24, 2))
    if name != "a.h264":  # A bare stream has no times.
        assert [frame.time for frame in frames] == pytest.approx(np.arange(12) / 10)
    assert [(f.index, f.time) for f in read_frames(clip, 5)] == [
        (n, frames[n].time) for n in (0, 5, 10)
    ]
    assert (most_frames(clip), caplog.text) == (12, "")


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv"])
def test_uneven_times_are_kept(tmp_path, caplog, name):
    times = [0, 0.03, 0.5, 0.54, 2, 2.01]
    clip = write_clip(tmp_path / name, times=times)
    assert [frame.time for frame in read_frames(clip)] == pytest.approx(times)
    assert not caplog.text


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("turns", range(4))
def test_a_phone_s_rotation_is_applied(tmp_path, turns, mirrored):
    if not hasattr(av.VideoStream, "set_display_rotation"):
        pytest.skip("this PyAV cannot write a rotation")
    clip = write_clip(
        tmp_path / "a.mp4",
        [square()] * 2,
        prepare=lambda stream: stream.set_display_rotation(90 * turns, hflip=mirrored),
    )
    shown = np.rot90(square(), turns)[:, :: -1 if mirrored else 1]
    for frame in read_frames(clip):
        assert (frame.image.size[::-1], white_box(frame.image)) == (
            shown.shape[:2],
            white_box(shown),
        )


def test_tags_that_are_not_utf_8_do_no_harm(tmp_path):
    clip = write_clip(
        tmp_path / "a.mp4", 2, prepare=lambda s: s.metadata.update(handler_name="cafe")
    )
    assert b"cafe" in clip.read_bytes()
    clip.write_bytes(clip.read_bytes().replace(b"cafe", "café".encode("cp1252")))
    assert len(list(read_frames(clip))) == 2


def test_pixels_are_made_square(tmp_path):
    def widen(stream):
        stream.codec_context.sample_aspect_ratio = Fraction(3, 2)

    (frame,) = read_frames(write_clip(tmp_path / "a.mp4", [square()], prepare=widen))
    assert (frame.image.size, white_box(frame.image)) == ((96, 48), [12, 8, 36, 24])


@pytest.mark.parametrize("pixel_format", ["yuv420p", "yuvj420p", "yuv420p10le", "yuv444p"])
def test_colours_at_any_depth_and_range(tmp_path, pixel_format):
    pixels = np.full((32, 32, 3), (220, 60, 20), np.uint8)
    clip = write_clip(
        tmp_path / "a.mp4",
        [pixels],
        prepare=lambda s: setattr(s.codec_context, "pix_fmt", pixel_format),
    )
    assert np.abs(np.asarray(next(read_frames(clip)).image, int) - pixels).max() <= 4


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv", "a.avi"])
@pytest.mark.parametrize("extra_bytes", [0, 200])
def test_a_cut_file_gives_what_it_has(tmp_path, caplog, name, extra_bytes):
    noise = list(np.random.default_rng(0).integers(256, size=(20, 48, 64, 3), dtype=np.uint8))
    options = {"movflags": "faststart"} if name == "a.mp4" else {}
    clip = write_clip(tmp_path / name, noise, codec="mpeg4", **options)
    with av.open(clip) as container:
        start = [packet.pos for packet in container.demux()][10]
    clip.write_bytes(clip.read_bytes()[: start + extra_bytes])
    assert len(list(read_frames(clip))) in (10, 11)
    assert f"{name}: this video is cut short" in caplog.text


def test_sound_that_outlasts_the_pictures_is_no_damage(tmp_path, caplog):
    def add_sound(stream):
        sound = stream.container.add_stream("pcm_s16le", 8000, layout="mono")
        silence = av.AudioFrame.from_ndarray(np.zeros((1, 24_000), np.int16), "s16", "mono")
        silence.sample_rate, silence.pts = 8000, 0
        stream.container.mux(sound.encode(silence))

    assert len(list(read_frames(write_clip(tmp_path / "a.mkv", prepare=add_sound)))) == 6
    assert not caplog.text


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda _: b"", "empty, or not a video"),
        (lambda whole: whole[: whole.index(b"moov") - 20], "index is missing"),
        (lambda _: b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (lambda _: b"ffconcat version 1.0\nfile whole.mp4\n", "not a video"),
    ],
)
def test_what_cannot_be_read_is_named_with_the_cause(tmp_path, damage, cause):
    (bad := tmp_path / "bad.mp4").write_bytes(
        damage(write_clip(tmp_path / "whole.mp4").read_bytes())
    )
    with pytest.raises(InputError, match=rf"bad\.mp4: .*{cause}"):
        next(read_frames(bad))
    assert most_frames(bad) == stated_frame_count(bad) == 0


def test_random_damage_gives_frames_or_a_message(tmp_path):
    random, outcomes = np.random.default_rng(0), set()
    for name, codec in CONTAINERS[:7]:
        whole = np.frombuffer(write_clip(tmp_path / name, codec=codec).read_bytes(), np.uint8)
        for _ in range(12):
            content = whole.copy()
            content[random.integers(len(whole), size=8)] = random.integers(256, size=8)
            (tmp_path / name).write_bytes(content.tobytes())
            try:
                times = [frame.time for frame in read_frames(tmp_path / name)]
            except InputError:
                times = []
            assert times == sorted(set(times))
            assert len(times) <= most_frames(tmp_path / name)
            outcomes.add(bool(times))
    assert outcomes == {True, False}
