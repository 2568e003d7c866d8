import numpy as np
import pytest

import aosim
from aosim.results import streams as stream_files
from tests.support.systems import STREAMS, record, simulate, tiny

CHANGES = {"realizations": 2, "sensor.spatial_filter": False, "star.magnitude": "-inf"}


@pytest.fixture(scope="module")
def full(tmp_path_factory):
    return record(CHANGES | {"record": dict.fromkeys(STREAMS, 1)}, tmp_path_factory.mktemp("full"))


def test_layout_units_and_timing(full):
    streams, _ = full
    assert set(streams.data_vars) == set(STREAMS)
    assert streams.command.dims == ("realization", "time", "mode")
    assert streams.phase.shape == (2, 1200, 24, 24)
    assert (streams.field.dtype, streams.intensity.dtype) == (np.complex64, np.float32)
    assert (streams.command.units, streams.format, streams.rate_hz) == ("m", 1, 2000)
    np.testing.assert_array_equal(streams.time, np.arange(1200) / 2000)
    assert all(np.isfinite(streams[name]).all() for name in STREAMS)


def test_streams_agree_with_each_other(full):
    streams, result = full

    def two_frame_mean(stream):
        return (stream.values[:, 1:] + stream.values[:, :-1]) / 2

    close = {"atol": 1e-6 * float(abs(streams.open_loop).max())}
    np.testing.assert_allclose(streams.residual, streams.open_loop - streams.command, **close)
    np.testing.assert_allclose(
        streams.measurement[:, 1:], two_frame_mean(streams.residual), **close
    )
    np.testing.assert_allclose(
        streams.pseudo_open_loop[:, 1:], two_frame_mean(streams.open_loop), **close
    )
    changes = np.diff(streams.open_loop.values, 2, axis=1)
    first, second = (changes / changes.std(axis=1, keepdims=True)).reshape(2, -1)
    # The realizations differ: 80 modes over five pupil crossings give a scatter of 0.05.
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.2
    ratio = streams.intensity.values[:, 400:].mean((0, 1))[0] / result.cases[0].contrast[0]
    assert ratio.std() < 1e-4 < 1 - ratio.mean() < 0.1  # the filtered wavefront's mean peak


def test_a_stride_picks_those_frames_across_chunks(full, tmp_path, monkeypatch):
    monkeypatch.setattr(stream_files, "CHUNK_BYTES", 30_000)
    strides = dict(zip(STREAMS, (7, 3, 7, 2, 5, 9, 601, 4, 11, 5000), strict=True))
    streams, _ = record(CHANGES | {"record": strides}, tmp_path)
    for name, stride in strides.items():
        assert streams[name].dims[1] == f"time_{stride}"
        np.testing.assert_array_equal(streams[name], full[0][name][:, ::stride])
        np.testing.assert_array_equal(streams[f"time_{stride}"], full[0].time[::stride])


def test_recording_changes_no_result(full):
    plain = simulate(tiny(CHANGES)).cases[0]
    recorded = full[1].cases[0]
    np.testing.assert_array_equal(plain.lifetime, recorded.lifetime)
    assert plain.strehl == recorded.strehl


def test_recording_needs_a_folder():
    with pytest.raises(aosim.InputError, match=r"\[record\] or \[detector\] needs a folder"):
        simulate(tiny({"record.phase": 1}))
