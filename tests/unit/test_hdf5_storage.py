"""HDF5 files whose values are elsewhere, or nowhere."""

import os
from pathlib import Path

import h5py
import numpy as np
import pytest
from formats import T, U, save
from hypothesis import given
from hypothesis import strategies as st

from hpc_ldm.data.hdf5 import stored_chunks
from hpc_ldm.importing.arrays import is_never_stored
from hpc_ldm.importing.hdf5_storage import stored_values

pytestmark = pytest.mark.usefixtures("here")
ALL = ("--axes", "trajectory time x y field")
ONE = ("--axes", "time x y field")


def write_parts(folder="."):
    for index, u in enumerate(U):
        save(Path(folder, f"part{index}.h5"), u=u)


def write_virtual(path="all.h5", rows=range(5)):
    layout = h5py.VirtualLayout(U.shape, U.dtype)
    for index in rows:
        layout[index] = h5py.VirtualSource(f"part{index}.h5", "u", shape=U[0].shape)
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("u", layout)


def test_a_pattern_follows_every_kind_of_link(imported):
    write_parts()
    with h5py.File("runs.h5", "w") as file:
        file["run0/u"] = U[0]
        file["run0/top"] = h5py.SoftLink("/")
        file["a/store/u"] = U[1]
        file["a/other"] = U[2]
        file["run1"] = h5py.SoftLink("/a/store")
        file["run1/before"] = h5py.SoftLink("/run0")
        file["run2/u"] = file["a/other"]
        file["run3"] = h5py.ExternalLink("part3.h5", "/")
        file["run4/u"] = h5py.ExternalLink("part4.h5", "/u")
    imported("runs.h5:run*/u", *ONE, u=U)
    assert "taken twice" not in imported.log


def test_an_array_with_two_names_is_still_the_only_one(imported):
    with h5py.File("u.h5", "w") as file:
        file["a/u"] = U
        file["latest"] = h5py.SoftLink("/a/u")
    imported("u.h5", *ALL, u=U)


@pytest.mark.parametrize(("key", "target", "pattern"), [("run1", "/u", "run*"), ("run1", "/", "run*/u")])
def test_a_broken_link_is_not_passed_over(refused, key, target, pattern):
    with h5py.File("runs.h5", "w") as file:
        file[pattern.replace("*", "0")] = U[0]
        file[key] = h5py.ExternalLink("gone.h5", target)
    assert f"error: runs.h5:run1 is a link to gone.h5:{target}" in refused(f"runs.h5:{pattern}", *ONE)


def test_a_virtual_dataset_finds_its_sources_beside_it(imported):
    Path("far").mkdir()
    write_parts("far")
    write_virtual("far/all.h5")
    imported("far/all.h5", *ALL, u=U)


def unwritten(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("u", U[0].shape, U.dtype)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (os.remove, "part3.h5:u is missing"),
        (lambda path: save(path, other=U[0]), "part3.h5:u is missing"),
        (lambda path: save(path, u=U[0, :2]), "part3.h5:u was not written in full"),
        (unwritten, "part3.h5:u was not written in full"),
        (lambda _: write_virtual(rows=range(4)), "sources for only 1,344 of its values"),
    ],
)
def test_a_virtual_dataset_with_a_gap_is_refused(refused, spoil, message):
    write_parts()
    write_virtual()
    spoil(Path("part3.h5"))
    assert message in refused("all.h5", *ALL)


def test_a_virtual_dataset_of_numbered_files(imported):
    write_parts()
    space = h5py.h5s.create_simple(U.shape, (h5py.h5s.UNLIMITED, *U.shape[1:]))
    space.select_hyperslab((0,) * 5, (h5py.h5s.UNLIMITED, 1, 1, 1, 1), (1,) * 5, (1, *U.shape[1:]))
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_virtual(space, b"part%b.h5", b"u", h5py.h5s.create_simple(U.shape[1:]))
    with h5py.File("all.h5", "w") as file:
        h5py.h5d.create(file.id, b"u", h5py.h5t.py_create(U.dtype), space, dcpl=properties)
    imported("all.h5", *ALL, u=U)


def test_a_raw_file_that_is_too_short_is_refused(imported, refused):
    with h5py.File("u.h5", "w") as file:
        file.create_dataset("u", data=U, external=[("u.bin", 0, h5py.h5f.UNLIMITED)])
    whole = Path("u.bin").read_bytes()
    Path("u.bin").write_bytes(whole[:-4])
    assert "u.bin, which is missing or too short" in refused("u.h5", *ALL)
    Path("u.bin").write_bytes(whole)
    imported("u.h5", *ALL, u=U)


@pytest.mark.parametrize(("steps_a_chunk", "written"), [(1, 3), (3, 2)])
def test_a_run_that_was_not_written_to_its_end(imported, refused, steps_a_chunk, written):
    with h5py.File("u.h5", "w") as file:
        u = file.create_dataset("u", U.shape, U.dtype, chunks=(1, steps_a_chunk, *U.shape[2:]))
        u[:4] = U[:4]
        u[4, :written] = U[4, :written]
    assert "u.h5:u, trajectory 4 was never written at time 3" in refused("u.h5", *ALL)
    imported("u.h5", *ALL, "--failed", "trim", u=[*U[:4], U[4, :written]])


def test_parameters_that_were_never_written_are_refused(refused):
    with h5py.File("mu.h5", "w") as file:
        file.create_dataset("mu", (5,), "i4")
    assert "mu.h5:mu has values that were never written" in refused(save(Path("u.npy"), u=U), *ALL, "--params", "mu.h5")


@given(st.tuples(st.integers(1, 3), st.integers(1, 5)), st.integers(0, 99), st.sampled_from(["i2", "f2", "f8"]))
def test_exactly_the_missing_chunks_are_marked(chunk, seed, kind):
    random = np.random.default_rng(seed)
    with h5py.File("u.h5", "w") as file:
        u = file.create_dataset("u", (7, 5), kind, chunks=chunk)
        for place in u.iter_chunks():
            if random.random() < 0.6:
                u[place] = 1
        is_filled = u[()] == 0
    with stored_values(Path("u.h5"), "u") as values:
        for index in ((), 3, (slice(1, None, 2), slice(None)), (slice(None), np.array([0, 3, 4]))):
            np.testing.assert_array_equal(is_never_stored(values[index]), is_filled[index])


def test_a_missing_filter_is_named_and_is_no_damage(refused):
    with h5py.File("u.h5", "w") as file:
        u = file.create_dataset("u", U.shape, U.dtype, chunks=U.shape, compression=32099, allow_unknown_filter=True)
        u.id.write_direct_chunk((0,) * 5, b"packed")
    log = refused("u.h5", *ALL)
    assert "compressed with the HDF5 filter 32099" in log and "damaged" not in log


def test_a_file_that_is_also_open_in_h5py(imported):
    save(Path("u.h5"), u=U, t=T)
    with h5py.File("u.h5"):
        store = imported("u.h5:u", *ALL, "--times", "u.h5:t", u=U, t=T)
    with h5py.File("data/shard-00000.h5"):
        np.testing.assert_array_equal(store.read(1).u, U[1])


def test_chunks_are_listed_without_chunk_iter():
    """HDF5 before 1.10.10 lacks it."""

    class OldDataset:
        """A dataset whose identifier has only the older calls."""

        def __init__(self, dataset):
            self.id = self
            self.get_chunk_info = dataset.id.get_chunk_info
            self.get_num_chunks = dataset.id.get_num_chunks

    with h5py.File("u.h5", "w") as file:
        u = file.create_dataset("u", data=U, chunks=(2, *U.shape[1:]))
        assert stored_chunks(OldDataset(u)) == stored_chunks(u)
        assert len(stored_chunks(u)) == 3


def test_a_run_that_was_never_written_into_reserved_space_is_named(cli, imported):
    """HDF5 keeps no record of that, so only the values show it."""
    with h5py.File("u.h5", "w") as file:
        file.create_dataset("u", U.shape, U.dtype)[[0, 1, 3, 4]] = U[[0, 1, 3, 4]]
    assert (
        "trajectory 2 is 0 everywhere from time 0 on" in cli("import", "--snapshots", "u.h5", *ALL, "--out", "all")[2]
    )
    imported("u.h5", *ALL, "--failed", "skip", u=U[[0, 1, 3, 4]])
