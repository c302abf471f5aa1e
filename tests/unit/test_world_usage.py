import pytest

from hpc_ldm.fom.world_usage import world_uses


@pytest.mark.parametrize(
    ("code", "lines"),
    [
        ("mesh = create_unit_square(MPI.COMM_WORLD, 4, 4)", [1]),
        ("comm = MPI.COMM_WORLD\ndef f(mu):\n    comm.rank\n    comm.allreduce(mu)", [4]),
        ("from mpi4py.MPI import COMM_WORLD\ndef f(mu):\n    Mat().create(comm=COMM_WORLD)", [3]),
        ("def f(mu, comm):\n    return Mesh(MPI.COMM_WORLD)", [2]),
        ("def f(mu, ranks=MPI.COMM_WORLD):\n    ranks.gather(mu)", [1]),
        ("def f(mu):\n    return f'scratch-{MPI.COMM_WORLD.Get_rank()}'", []),
        ("comm = MPI.COMM_WORLD\ntable = comm.bcast(read())\ndef f(mu):\n    print(comm.rank, comm.size)", []),
        ("def f(mu):\n    Mat().create(petsc4py.PETSc.COMM_WORLD)  # not MPI.COMM_WORLD", []),
        ("def f(mu, comm=MPI.COMM_WORLD):\n    comm.gather(mu)", []),
        ("def f(mu, comm=None):\n    if comm is None:\n        comm = MPI.COMM_WORLD\n    comm.gather(mu)", []),
        ("if __name__ == '__main__':\n    f(1, MPI.COMM_WORLD)", []),
    ],
)
def test_only_what_may_send_messages_on_the_world_counts(tmp_path, code, lines):
    file = tmp_path / "solver.py"
    file.write_text(code)
    assert world_uses(file) == [f"{file}, line {line}" for line in lines]


def test_the_modules_beside_the_file_are_followed(tmp_path):
    (tmp_path / "library").mkdir()
    (tmp_path / "solver.py").write_text("import numpy, solver\nfrom library import flow")
    (tmp_path / "library/flow.py").write_text("from .meshing import make")
    (tmp_path / "library/meshing.py").write_text("make = lambda: Mesh(MPI.COMM_WORLD)")
    (tmp_path / "unused.py").write_text("Mesh(MPI.COMM_WORLD)")
    assert world_uses(tmp_path / "solver.py") == [f"{tmp_path / 'library/meshing.py'}, line 1"]
