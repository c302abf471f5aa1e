"""The order of steps, their grouping into runs and fields, and the meshes that runs share."""

from pathlib import Path

import numpy as np
import pytest
from formats import save
from hypothesis import given
from hypothesis import strategies as st
from vtk_files import POINTS, QUADS, X, expected, mesh, pvd, steps, write

from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.importing.file_refs import in_natural_order
from hpc_ldm.importing.grouping import runs_in_files
from hpc_ldm.importing.hints import Hints

pytestmark = pytest.mark.usefixtures("here")


def grouped(runs, seed=0):
    names = np.random.default_rng(seed).permutation([name for run in runs for name in run]).tolist()
    found = runs_in_files(names, None, Hints(), is_listed=False)
    return sorted([names[step] for (step,) in run] for run in found)


@given(
    st.sampled_from(
        [
            "Re{r}00.{k}.vtu",
            "case{r}/s{k}.vtu",
            "run{r}_{k:04d}.vtu",
            "step{k}_Re{r}.vtu",
            "c{r}/v_{k}/in.vtu",
            "a.h5:{r}/u/{k}",
            "t{k}/case{r}.csv",
        ]
    ),
    st.integers(1, 3),
    st.integers(2, 25),
    st.sampled_from([1, 5, 8]),
    st.integers(0, 9),
)
def test_counted_steps_come_in_their_order_and_runs(pattern, count, length, stride, seed):
    runs = [[pattern.format(r=r + 1, k=k * stride) for k in range(length)] for r in range(count)]
    assert grouped(runs, seed) == runs


@pytest.mark.parametrize(
    "run",
    [
        ["u_0.vtu", "u_0.05.vtu", "u_0.1.vtu", "u_0.15.vtu", "u_1.vtu"],
        ["t0.25.vtu", "t0.45.vtu", "t0.5.vtu"],
        [f"u_{k / 10:.1f}.vtu" for k in range(25)],
        ["u_1e-05.vtu", "u_0.0001.vtu", "u_0.001.vtu"],
        ["ts_9_t_0.9.vtu", "ts_10_t_1.25.vtu", "ts_11_t_1.5.vtu"],
        ["out_2020-01-30.csv", "out_2020-01-31.csv", "out_2020-02-01.csv", "out_2020-02-02.csv"],
    ],
)
def test_names_that_hold_times(run):
    assert grouped([run]) == [run]


def test_runs_with_a_number_after_a_dot():
    assert in_natural_order(["a1.10.h5", "a1.2.h5", "a1.1.h5"]) == ["a1.1.h5", "a1.2.h5", "a1.10.h5"]
    assert in_natural_order(["nu0.5.h5", "nu0.10.h5", "nu0.25.h5"]) == ["nu0.10.h5", "nu0.25.h5", "nu0.5.h5"]


def test_a_dot_that_may_be_either_needs_the_files_listed(imported, refused):
    files = steps("a1.{}.vtu", [3, 7, 12, 25])
    assert "one by one" in refused("a*.vtu")
    imported(*files, u=expected([3, 7, 12, 25]))


def test_files_that_the_shell_has_expanded(imported):
    imported(*sorted(steps("s{}.vtu", range(12))), u=expected(range(12)))
    assert "s0.vtu, s1.vtu, s2.vtu, ..., s11.vtu" in imported.printed
    assert "[0, 14]" in next(line for line in imported.printed.splitlines() if line.startswith("field p"))


def test_own_times_order_and_group_whatever_the_names_say(imported):
    steps("a{}b1.vtu", {2: 0, 0: 1, 1: 2}, [0, 0.5, 2])
    steps("a{}b2.vtu", {2: 10, 0: 11, 1: 12}, [0, 0.5, 2])
    imported("*.vtu", u=expected([0, 1, 2], [10, 11, 12]), t=[0, 0.5, 2])


@pytest.mark.parametrize(
    ("flags", "runs"),
    [
        (("--axes", "(trajectory time) node", "--size", "trajectory=2"), ([0, 1, 2], [10, 11, 12])),
        (("--axes", "(time trajectory) node", "--size", "trajectory=3"), ([0, 10], [1, 11], [2, 12])),
    ],
)
def test_two_counters_that_say_nothing_need_the_flag(imported, refused, flags, runs):
    steps("a0b{}.vtu", range(3))
    steps("a1b{}.vtu", {0: 10, 1: 11, 2: 12})
    assert f'--axes "{flags[1]}" --size {flags[3]}' in refused("*.vtu")
    imported("*.vtu", *flags, u=expected(*runs))


@pytest.mark.parametrize(("count", "runs"), [(1, [range(4)]), (2, [range(2), range(2, 4)])])
def test_counters_that_go_on_into_another_folder_need_the_flag(imported, refused, count, runs):
    steps("part1/s{}.vtu", range(2))
    steps("part2/s{}.vtu", range(2, 4))
    assert f"--size trajectory={count}" in refused("*/*.vtu")
    imported("*/*.vtu", "--size", f"trajectory={count}", u=expected(*runs))


@pytest.mark.parametrize("is_listed", [False, True])
@pytest.mark.parametrize(
    ("times", "runs", "warning"),
    [
        ([0, 1, 2, 0, 1, 2], ([0, 1, 2], [3, 4, 5]), ""),
        ([0, 1, 2, 1, 2, 3], ([0, 3, 4, 5],), "as after a restart"),
        ([0, 1, 2, 2, 3, 4], ([0, 1, 3, 4, 5],), ""),
        ([0, 1, 10, 11, 2, 3], ([0, 1, 4, 5, 2, 3],), ""),
        ([0, 0, 0, 0, 0, 0], (range(6),), "time"),
    ],
)
def test_times_that_go_back(imported, is_listed, times, runs, warning):
    files = steps("s{}.vtu", range(6), None if is_listed else times)
    imported(pvd("s.pvd", zip(times, files, strict=True)) if is_listed else "s*.vtu", u=expected(*runs))
    assert warning in imported.log


@pytest.mark.parametrize(
    "flags",
    [
        ("--size", "trajectory=3"),
        ("--axes", "(trajectory time) node", "--size", "time=2"),
        ("--axes", "(trajectory time) node"),
    ],
)
def test_a_series_that_only_counts_its_steps_is_cut_by_the_flags(imported, refused, flags):
    series = pvd("s.pvd", enumerate(steps("s{}.vtu", range(6))))
    Path("mu.csv").write_text("nu\n1\n2\n3")
    assert "--size trajectory=3" in refused(series, "--params", "mu.csv")
    imported(series, *flags, "--params", "mu.csv", u=expected([0, 1], [2, 3], [4, 5]), t=[0, 1], mu=[[1], [2], [3]])


def test_runs_that_take_turns_need_the_flag(imported, refused):
    series = pvd("s.pvd", [(k // 2, file, k % 2) for k, file in enumerate(steps("s{}.vtu", range(6)))])
    assert '"(time trajectory) node"' in refused(series)
    imported(
        series,
        "--axes",
        "(time trajectory) node",
        "--size",
        "trajectory=2",
        u=expected([0, 2, 4], [1, 3, 5]),
        t=[0, 1, 2],
    )


def pieces(*spans, level=0, folder="."):
    Path(folder).mkdir(exist_ok=True)
    for name, t in zip("cab", spans, strict=False):
        save(Path(folder, f"{name}.npz"), u=np.add.outer(t, X) + level, t=t)
    return (f"{folder}/*.npz:u", "--times", f"{folder}/*.npz:t", "--axes", "time x")


@pytest.mark.parametrize(
    "spans", [([0, 1], [2, 3], [4, 5]), ([0, 1, 2], [2, 3], [3, 4, 5]), ([0, 1, 2, 3], [2, 3, 4, 5])]
)
def test_files_whose_times_go_on_are_one_run(imported, spans):
    imported(*pieces(*spans), u=expected(range(6)), t=range(6))


def test_several_runs_that_each_go_on(imported):
    for case in range(2):
        for part in range(3):
            times = [2 * part, 2 * part + 1]
            files = steps(f"case{case}/s{{}}.vtu", {time: 10 * case + time for time in times})
            pvd(f"case{case}/part{part}.pvd", zip(times, files, strict=True))
    imported("case*/*.pvd", u=expected(range(6), range(10, 16)), t=range(6))


def test_parameters_for_each_file_keep_them_apart(imported):
    Path("mu.csv").write_text("nu\n1\n2")
    imported(*pieces([0, 1], [2, 3]), "--params", "mu.csv", u=expected([2, 3], [0, 1]))


def test_a_gap_between_files_needs_the_flag(imported, refused):
    flags = pieces([0, 1], [2, 3], [8, 9])
    assert "If a file between them is missing" in refused(*flags)
    imported(*flags, "--size", "trajectory=1", u=expected([0, 1, 2, 3, 8, 9]))


def test_files_that_disagree_at_a_time_that_both_hold_are_not_joined(imported, refused):
    flags = pieces([0, 1], [1, 2])
    save(Path("a.npz"), u=expected([5, 6])[0][..., 0], t=[1, 2])
    assert "--size trajectory=2" in refused(*flags)
    imported(*flags, "--size", "trajectory=2", u=expected([5, 6], [0, 1]))


@pytest.mark.parametrize("given", [["case*/*.vtu"], ["case*/*.pvd"], ["case*/p.pvd", "case*/q.pvd"]])
def test_fields_that_are_stored_apart(imported, given):
    for case in range(2):
        for name, level in (("p", 0), ("q", 100)):
            files = steps(f"case{case}/{name}_{{}}.vtu", {k: level + 10 * case + k for k in range(2)}, name=name)
            pvd(f"case{case}/{name}.pvd", enumerate(files))
    u = [np.concatenate([one, one + 100], -1) for one in expected([0, 1], [10, 11])]
    assert imported(*given, u=u).manifest.fields == ("p", "q")


def test_generated_names_are_matched_by_their_age(imported):
    for case, first in ((1, 8), (2, 97)):
        arrays = ({f"f_{first + 6 * k + 3}": X + k + 100, f"f_{first + 6 * k}": X + k} for k in range(3))
        pvd(f"case{case}/s.pvd", [(k, write(f"case{case}/s{k}.vtu", mesh(own))) for k, own in enumerate(arrays)])
    u = np.concatenate(expected(range(100, 103), range(3)), -1)
    assert imported("case*/s.pvd", u=[u, u]).manifest.fields == ("u1", "u2")


def test_generated_names_cannot_tell_fields_from_runs(imported, refused):
    for stem, name, level in (("p", "f_7", 0), ("q", "f_9", 5)):
        pvd(f"{stem}.pvd", enumerate(steps(f"{stem}{{}}.vtu", range(level, level + 2), name=name)))
    assert "--snapshots a=FILES --snapshots b=FILES" in refused("*.pvd")
    imported("a=p.pvd", "b=q.pvd", u=[np.concatenate(expected([0, 1], [5, 6]), -1)])


def test_generated_names_that_take_turns_are_two_fields(refused):
    files = [write(f"s{k}.vtu", mesh({f"f_{7 + k % 2}": X + k})) for k in range(6)]
    assert "takes turns between fields" in refused(pvd("s.pvd", enumerate(files)))


def test_runs_whose_fields_differ(imported, refused):
    for k in range(2):
        write(f"case1/s{k}.vtu", mesh({"p": X + k, "q": X}))
        write(f"case2/s{k}.vtu", mesh({"r": X, "p": X + k + 5}))
    assert "FILE:A,B" in refused("case*/*.vtu")
    imported("case*/*.vtu:p", u=expected([0, 1], [5, 6]))


def test_a_field_that_the_first_step_lacks(cli, imported):
    for k in range(3):
        write(f"s{k}.vtu", mesh({"p": X + k, **({"q": X - k} if k else {})}, time=k))
    imported("s*.vtu", u=expected(range(3)))
    assert "not in every step, and are left out: q" in imported.log
    assert cli("import", "--snapshots", "s*.vtu:q", "--out", "q")[0] == 0
    assert DatasetStore("q").read(0).t.tolist() == [1, 2]


@pytest.mark.parametrize("shuffled", [["case2/s0.vtu", "case2/s1.vtu"], ["case1/s1.vtu"]])
def test_nodes_in_another_order_are_matched_by_their_places(imported, shuffled):
    order = np.random.default_rng(0).permutation(8)
    shapes = [(kind, np.argsort(order)[own]) for kind, own in QUADS[::-1]]
    u = np.add.outer(range(2), X + 10 * POINTS[:, 1])
    for name in (f"case{case}/s{k}.vtu" for case in (1, 2) for k in range(2)):
        p = u[int(name[-5])]
        write(name, mesh({"p": p[order]}, points=POINTS[order], shapes=shapes) if name in shuffled else mesh({"p": p}))
    imported("case*/*.vtu", u=[u[..., None]] * 2)


@pytest.mark.parametrize("reference", ["case1/s0.vtu", "bare.vtk", "points.npy"])
@pytest.mark.parametrize("moves_in_time", [False, True])
def test_nodes_that_lie_elsewhere_need_a_reference_mesh(imported, refused, reference, moves_in_time):
    for case in (1, 2):
        for k in range(2):
            write(f"case{case}/s{k}.vtu", mesh({"p": X + k}, points=POINTS * (1 + k if moves_in_time else case)))
    write("bare.vtk", mesh())
    np.save("points.npy", POINTS)
    assert "on a reference mesh, add --coords" in refused("case*/*.vtu")
    geometry = imported("case*/*.vtu", "--coords", reference, u=expected([0, 1], [0, 1])).geometry()
    assert geometry.coords.tolist() == POINTS.tolist() and len(geometry.cells) == 3


def test_a_reference_mesh_does_not_join_other_cells(refused):
    steps("case1/s{}.vtu", range(2))
    steps("case2/s{}.vtu", range(2), points=2 * POINTS, shapes=QUADS[:2])
    assert "other cells" in refused("case*/*.vtu", "--coords", "case1/s0.vtu")
    assert "other cells" in refused("case1/*.vtu", "--coords", "case2/s0.vtu")


@pytest.mark.parametrize(
    "flag",
    [
        ("--axes", "time node"),
        ("--size", "field=3"),
        ("--decimal", "comma"),
        ("--params-in", "rows"),
        ("--times-in", "rows"),
    ],
)
def test_a_flag_that_does_not_apply_gives_a_warning(imported, flag):
    steps("s{}.vtu", range(2), range(2))
    imported("s*.vtu", *flag, u=expected(range(2)))
    assert imported.log.startswith(f"warning: {flag[0]}") and imported.log.count("is not used") == 1
