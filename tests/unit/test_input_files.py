"""`import --inputs`, on the forms in which people keep signals."""

from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.usefixtures("here")

T = np.linspace(0, 1, 6)
U = np.random.default_rng(0).random((3, 6, 5, 1)).astype(np.float32)
W = np.random.default_rng(1).random((3, 6, 2)).round(3)
FLAGS = ("u.npy", "--axes", "trajectory time x field", "--times", "t.npy")


@pytest.fixture(autouse=True)
def files(here):
    np.save("u.npy", U)
    np.save("t.npy", T)


def table(name, values, header=""):
    np.savetxt(name, values, delimiter=",", header=header, comments="")
    return name


def array(name, values):
    np.save(name, values)
    return name


def each_run(write):
    return [write(f"run{run}.csv", values) for run, values in enumerate(W)]


def stacked():
    return np.c_[np.repeat([0, 1, 2], 6), np.tile(T, 3), W.reshape(-1, 2)]


def swapped_in_the_last():
    each_run(lambda name, values: table(name, values, "a,b"))
    table("run2.csv", W[2, :, ::-1], "b,a")
    return ["run*.csv"]


def keys():
    np.savez("w.npz", a=W[..., 0], b=W[..., 1])
    return ["w.npz:a", "w.npz:b"]


NUMBERED = ("input1", "input2")
FORMS = {
    "one array": (lambda: [array("w.npy", W)], NUMBERED),
    "an array in another order": (lambda: [array("w.npy", W.transpose(2, 1, 0))], NUMBERED),
    "an array with names": (lambda: ["a,b=" + array("w.npy", W)], ("a", "b")),
    "an array for each input": (
        lambda: [f"{n}={array(n + '.npy', W[..., i])}" for i, n in enumerate("ab")],
        ("a", "b"),
    ),
    "keys": (keys, ("a", "b")),
    "files that the shell has listed": (lambda: each_run(table), NUMBERED),
    "a pattern with columns in any order": (swapped_in_the_last, ("a", "b")),
    "times without a header": (lambda: each_run(lambda name, values: table(name, np.c_[T, values])), NUMBERED),
    "times in a column": (lambda: each_run(lambda name, w: table(name, np.c_[w, T], "a,b,Time (s)")), ("a", "b")),
    "times under any name": (lambda: each_run(lambda name, w: table(name, np.c_[T, w], "Zeit,a,b")), ("a", "b")),
    "a temperature": (lambda: each_run(lambda name, w: table(name, np.c_[w, T], "T,q,t")), ("T", "q")),
    "one long table": (lambda: [table("w.csv", stacked(), "run,t,a,b")], ("a", "b")),
    "its columns by name": (
        lambda: [table("w.csv", np.c_[stacked(), np.ones(18)], "run,t,a,b,c") + ":a,b"],
        ("a", "b"),
    ),
    "a column for each run": (
        lambda: [*(f"{n}={table(n + '.csv', W[..., i].T)}" for i, n in enumerate("ab")), "--inputs-in", "columns"],
        ("a", "b"),
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_inputs(imported, form):
    write, names = FORMS[form]
    store = imported(*FLAGS, "--inputs", *write(), u=U)
    np.testing.assert_array_equal([store.read(run).inputs for run in range(3)], W)
    assert store.manifest.inputs == names
    assert f"input {names[1]}" in imported.printed


@pytest.mark.parametrize(("middle", "warns"), [(0.5, False), (3.0, True)])
def test_a_table_of_its_own_times_is_interpolated(imported, middle, warns):
    store = imported(*FLAGS, "--inputs", table("w.csv", [[0, 0], [0.5, middle], [1, 1], [2, 0]], "t,a"), u=U)
    np.testing.assert_allclose(store.read(2).inputs[:, 0], np.interp(T, [0, 0.5, 1], [0, middle, 1]))
    assert ("change between its snapshots" in imported.log) == warns


def test_failed_runs_take_their_inputs_with_them(imported):
    u = U.copy()
    u[0] = np.nan
    u[1, 4:] = np.nan
    np.save("u.npy", u)
    store = imported(*FLAGS, "--inputs", array("w.npy", W), "--failed", "trim", u=[U[1, :4], U[2]])
    np.testing.assert_equal([store.read(run).inputs for run in range(2)], [W[1, :4], W[2]])


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda: [array("w.npy", W[:, :5])], "has shape (3, 5, 2), for 3 run(s) of 6 times"),
        (lambda: [table("w.csv", W[..., 0].T)], "add --inputs-in columns"),
        (lambda: [table("w.csv", [[0, 0], [0.9, 1]], "t,a")], "the run needs those from 0 to 1"),
        (lambda: [table("w.csv", stacked()[:12], "run,t,a,b")], "go back 1 time(s)"),
        (lambda: [table("w.csv", stacked()[::-1], "run,t,a,b")], "not in the order of its column 'run'"),
        (lambda: [array(f"w{i}.npy", W[..., 0]) for i in range(3)], "may be runs or inputs"),
        (lambda: [each_run(table)[0].replace("0", "[01]")], "names 2 arrays"),
        (lambda: ["a=" + array("w.npy", W)], "Name each"),
        (lambda: [table("w.csv", W[0], "a,b") + ":c"], "names no column of inputs"),
        (lambda: [array("w.npy", W * np.nan)], "must be finite"),
    ],
)
def test_what_is_unclear_or_wrong_is_refused(refused, write, message):
    assert message in refused(*FLAGS, "--inputs", *write())


def test_a_spreadsheet_with_decimal_commas_is_read(imported):
    rows = "".join(f"{t:.1f};{a}\r\n".replace(".", ",") for t, a in zip(T, W[0, :, 0], strict=True))
    Path("w.csv").write_text(f"Heater log\r\nTime;Power\r\n{rows}", encoding="utf-16", newline="")
    store = imported(*FLAGS, "--inputs", "w.csv", u=U)
    assert store.manifest.inputs == ("Power",)
    np.testing.assert_array_equal(store.read(1).inputs, W[0, :, :1])
