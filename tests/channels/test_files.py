import io
import zipfile

import h5py
import numpy as np
import pytest
from scipy.io import savemat

import raq_qutip as raq
from raq_qutip.channels.memory import cgroup_headroom

SHAPE = (6, 2, 3, 5, 4)
CHANNELS = 1e-6 * (np.arange(720) + 1j * np.arange(720)[::-1]).reshape(SHAPE)


def save_matlab_73(path, **arrays):
    """MATLAB's layout: HDF5 behind a 512-byte header, axes reversed, complex numbers as (real, imag)."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            if isinstance(array, tuple):
                node = file.create_dataset(name, array[::-1], float, chunks=(1,) * 5, compression="gzip")
            else:
                parts = np.empty(array.T.shape, [("real", float), ("imag", float)])
                parts["real"], parts["imag"] = array.T.real, array.T.imag
                node = file.create_dataset(name, data=parts, compression="gzip")
            node.attrs["MATLAB_class"] = np.bytes_("double")
        file.create_group("#refs#")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file, Platform: GLNXA64".ljust(124) + b"\x00\x02IM")


WRITERS = {
    "h.npz": np.savez_compressed,
    "v5.mat": lambda path, **arrays: savemat(path, arrays),
    "v7.mat": lambda path, **arrays: savemat(path, arrays, do_compression=True),
    "v73.mat": save_matlab_73,
}


def saved(folder, name="h.npy", **arrays):
    if name == "h.npy":
        np.save(folder / name, arrays["H"])
    else:
        WRITERS[name](folder / name, **arrays)
    return folder / name


@pytest.mark.parametrize("name", ["h.npy", *WRITERS])
def test_every_format_in_any_order_of_axes(tmp_path, name):
    path = saved(tmp_path, name, H=CHANNELS, carriers=np.array([[7e9, 32e9]]))
    np.testing.assert_array_equal(raq.load_channels(path, "dual-band"), CHANNELS)
    path = saved(tmp_path, name, H=CHANNELS.transpose(3, 4, 2, 1, 0))
    loaded = raq.load_channels(path, "dual-band", axes="elements, antennas, user, band, trial")
    np.testing.assert_array_equal(loaded, CHANNELS)


@pytest.mark.parametrize("name", ["h.npy", *WRITERS])
def test_a_truncated_file_says_so(tmp_path, name):
    path = saved(tmp_path, name, H=CHANNELS)
    path.write_bytes(path.read_bytes()[:-700])
    with pytest.raises(raq.InputError, match="truncated"):
        raq.load_channels(path)


@pytest.mark.parametrize("name", WRITERS)
def test_a_variable_is_picked_by_name(tmp_path, name):
    path = saved(tmp_path, name, true=CHANNELS, estimate=2 * CHANNELS)
    np.testing.assert_array_equal(raq.load_channels(path, variable="estimate"), 2 * CHANNELS)
    with pytest.raises(raq.InputError, match=r"estimate \(6, 2, 3, 5, 4\).*variable="):
        raq.load_channels(path)
    with pytest.raises(raq.InputError, match="Did you mean 'estimate'"):
        raq.load_channels(path, variable="estimat")


@pytest.mark.parametrize("name", ["v5.mat", "v73.mat"])
def test_matlab_drops_trailing_axes_of_length_one(tmp_path, name):
    path = saved(tmp_path, name, H=CHANNELS[..., 0])
    np.testing.assert_array_equal(raq.load_channels(path), CHANNELS[..., :1])


def test_skipped_and_missing_axes_and_single_precision(tmp_path):
    # Sionna's order: batch, receiver, its antenna, transmitter, its antenna, path, time.
    stored = CHANNELS[:, 0].transpose(0, 2, 1, 3)[:, None, ..., None, None].astype(">c8")
    axes = "trial,_,element,user,antenna,_,_"
    loaded = raq.load_channels(saved(tmp_path, H=stored), axes=axes)
    np.testing.assert_allclose(loaded, CHANNELS[:, :1], rtol=1e-6)
    with pytest.raises(raq.InputError, match="narrowband"):
        raq.load_channels(saved(tmp_path, H=stored.repeat(2, axis=-2)), axes=axes)


def with_nan():
    channels = CHANNELS.copy()
    channels[4, 1, 0, 3, 2] = np.nan
    return channels


@pytest.mark.parametrize(
    ("array", "axes", "message"),
    [
        (CHANNELS.swapaxes(3, 4), None, r"element=4, antenna=5\).*element=5, antenna=4\).*--channel-axes"),
        (CHANNELS[0], None, r"4 axes \(2, 3, 5, 4\)"),
        (CHANNELS[:0], None, "at least one trial"),
        (with_nan(), None, r"NaN at \(trial=4, band=1, user=0, element=3, antenna=2\)"),
        (np.array(["a"]), None, "not read"),
        (CHANNELS, "trial,band,user,elment,antenna", "Did you mean 'element'"),
        (CHANNELS, "trial,band,user,user,antenna", "once"),
    ],
)
def test_what_does_not_fit_is_refused(tmp_path, array, axes, message):
    with pytest.raises(raq.InputError, match=message):
        raq.load_channels(saved(tmp_path, H=array), "dual-band", axes=axes)


def test_normalised_channels_warn_of_missing_path_loss(tmp_path):
    with pytest.warns(raq.ModelWarning, match="path loss seems to be missing"):
        raq.load_channels(saved(tmp_path, H=np.ones(SHAPE)))


class CreatesFileWhenUnpickled:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.mark.parametrize("name", ["h.npy", "h.npz"])
def test_nothing_is_unpickled(tmp_path, name):
    path = saved(tmp_path, name, H=np.array([CreatesFileWhenUnpickled(tmp_path / "unpickled")]))
    with pytest.raises(raq.InputError, match="pickled"):
        raq.load_channels(path)
    assert not (tmp_path / "unpickled").exists()


def test_the_declared_size_is_checked_before_reading(tmp_path):
    huge, header = (10**11, *SHAPE[1:]), io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<c16", "fortran_order": False, "shape": huge})
    with zipfile.ZipFile(tmp_path / "h.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("H.npy", header.getvalue())
    for path in (tmp_path / "h.npz", saved(tmp_path, "v73.mat", H=huge)):
        with pytest.raises(raq.InputError, match=r"declares.*TB of memory"):
            raq.load_channels(path, "dual-band")


def test_missing_and_foreign_files(tmp_path):
    with pytest.raises(raq.InputError, match="cannot be opened"):
        raq.load_channels(tmp_path / "none.npy")
    (tmp_path / "h.mat").write_text("1, 2, 3")
    with pytest.raises(raq.InputError, match=r"no \.npy, \.npz or \.mat"):
        raq.load_channels(tmp_path / "h.mat")


def test_memory_limits_of_containers_and_batch_jobs_are_found(tmp_path):
    files = {
        "own": "0::/job/step\n4:memory:/old\n3:cpu:/old\n",
        "job/step/memory.max": "max\n",
        "job/memory.max": "1000\n",
        "job/memory.current": "700\n",
        "job/memory.stat": "anon 500\ninactive_file 200\n",
        "memory/old/memory.limit_in_bytes": "90\n",
        "memory/old/memory.usage_in_bytes": "50\n",
        "memory/old/memory.stat": "total_inactive_file 5\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(cgroup_headroom(tmp_path / "own", tmp_path)) == [500, 45]
