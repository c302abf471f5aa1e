"""Each way of asking a real Slurm for GPUs. They are pretend ones, so the programs that would use them only report."""

import json
import re
import shutil
import sys

import pytest
from sandbox import PATH
from slurm import Slurm
from support import ROOT, wait_until

# It stands in for torchrun, ray and hpc-ldm. A file NAME.then holds what it does after its report.
REPORTER = """#!/bin/bash
name=$(basename "$0")
printf '%s\\n' "${CUDA_VISIBLE_DEVICES-}" "${HIP_VISIBLE_DEVICES-}" "${OMP_NUM_THREADS-}" "$*" \\
  >"$name.${SLURMD_NODENAME}.${SLURM_JOB_ID}.${SLURM_PROCID}.seen"
if [ -f "$name.then" ]; then source "$name.then"; fi
if [ "$name" = ray ]; then echo Ray runtime started && exec sleep 600; fi
"""
# Each way has sbatch's flags and their GPUs. Slurm may spread some in several ways, but seven only unevenly.
WAYS = {
    "--nodes=2 --gpus-per-node=4": 8,
    "--gres=gpu:2 --cpus-per-task=4": 2,
    "--gres=gpu:a100:3 --cpus-per-gpu=2 --mem-per-gpu=3G --gpu-bind=single:1": 3,
    "--nodes=1 --ntasks-per-node=4 --gpus-per-task=1": 4,
    "--ntasks=6 --gpus-per-task=1 --cpus-per-task=2": 6,
    "--gpus=4 --ntasks-per-gpu=1": 4,
    "--nodes=2 --gpus=8": 8,
    "--nodes=2 --gpus=7": 7,
    "--exclusive": 4,
    "--gpus=1 --export=NONE": 1,
    "--gpus=2 --export=VAR=x --hint=nomultithread": 2,
}


@pytest.fixture(scope="module")
def jobs(tmp_path_factory):
    """A copy of the scripts, whose site puts the reporters first on the path."""
    folder = shutil.copytree(ROOT / "jobs", tmp_path_factory.mktemp("site") / "jobs")
    for name in ("torchrun", "ray", "hpc-ldm"):
        (folder / name).write_text(REPORTER)
        (folder / name).chmod(0o755)
    (folder / "site.sh").write_text(f"PATH={folder}:{PATH}\nunset OMP_NUM_THREADS\n")
    return folder


@pytest.fixture
def submit(slurm, jobs, tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/manifest.json").touch()

    def submitted(script, options, *arguments):
        arguments = arguments or ("burgers", "data")
        return slurm.submit(tmp_path, script, *arguments, options=options.split(), nodes=None, jobs=jobs)

    return submitted


def reports(folder, program, job):
    """Returns each process's GPUs, HIP's names for them, its threads and its arguments."""
    assert job.outcome() == "COMPLETED", job.log()
    return [path.read_text().splitlines() for path in sorted(folder.glob(f"{program}.*.{job['JobId']}.*.seen"))]


def total(found):
    return sum(len(set(re.findall(r"\d+", gpus))) for gpus, *_ in found)


def test_training_gets_a_rank_for_each_gpu(submit, tmp_path):
    for way, job in {way: submit("train.slurm", way) for way in WAYS}.items():
        found = reports(tmp_path, "torchrun", job)
        assert total(found) == WAYS[way], way
        for gpus, _, _, arguments in found:
            assert f"--nproc-per-node={len(gpus.split(','))} --nnodes={len(found)} " in arguments, way
            assert re.findall(r"--device (\w+)", arguments) == ["cuda"], way
        assert f"{WAYS[way]} GPU(s)" in job.log().splitlines()[0] and "idle" not in job.log()


def test_a_sweep_gets_every_gpu(submit, tmp_path):
    for way, job in {way: submit("tune.slurm", way) for way in WAYS}.items():
        found = reports(tmp_path, "ray", job) or reports(tmp_path, "hpc-ldm", job)
        assert total(found) == WAYS[way], way
        for gpus, for_hip, _, arguments in found if len(found) > 1 else ():
            count = len(gpus.split(","))
            assert f"--num-gpus={count} " in arguments and for_hip == ",".join(map(str, range(count))), way


def test_generating_gets_a_rank_for_each_core_and_says_that_gpus_are_idle(submit, tmp_path):
    ways = {"--nodes=1 --ntasks-per-node=1 --cpus-per-task=2 --gpus-per-task=1": 2, "--gpus=2 --ntasks-per-gpu=1": 2}
    ways |= {"--nodes=2 --gpus=6 --export=NONE": 2, "--gres=gpu:1": 1}
    for way, job in {way: submit("generate.slurm", way) for way in ways}.items():
        found = reports(tmp_path, "hpc-ldm", job)
        assert [arguments for *_, arguments in found] == ways[way] * ["generate burgers --out data"], job.log()
        assert "GPU(s) stay idle" in job.log().splitlines()[1]


@pytest.mark.parametrize(("nodes", "plugins"), [(1, ""), (2, ""), (2, "pmix")])
def test_mpiexec_starts_the_ranks_that_no_plugin_of_srun_joins(slurm, jobs, tmp_path, nodes, plugins):
    """The site hides PMI-2 from MPICH, as if it were Open MPI 5."""
    site = tmp_path / "site.sh"
    hides = f'srun() {{ if [ "$1" = --mpi=list ]; then echo {plugins}; else command srun "$@"; fi; }}'
    site.write_text(f"source {jobs}/site.sh\n{hides}\n")
    (tmp_path / "hpc-ldm.then").write_text('touch "rank-$PMI_RANK-of-$PMI_SIZE"')
    options = ["--ntasks-per-node=2", "--gpus-per-task=1", f"--export=HPC_LDM_SITE={site}"]
    job = slurm.submit(tmp_path, "generate.slurm", options=options, nodes=nodes, jobs=jobs)
    assert job.outcome() == "COMPLETED", job.log()
    assert len(list(tmp_path.glob(f"rank-?-of-{2 * nodes}"))) == 2 * nodes, job.log()


@pytest.mark.parametrize(
    ("options", "flags", "expected", "said"),
    [
        ("--cpus-per-task=3", "", (1, "cpu", 3), "one rank on the CPUs"),
        ("--gpus=2 --cpus-per-gpu=3", "--device cuda", (2, "cuda", 3), "2 rank(s), each on a GPU"),
        ("--gpus=2", "--device=cpu", (1, "cpu", 1), "--device cpu leaves 2 GPU(s) idle"),
        ("--gpus=4", "--device auto", (4, "cuda", 1), "4 GPUs share 1 core(s)"),
        ("--gpus=3 --mem=2G", "--device cuda:1", (1, "cuda:1", 1), "3 GPU(s) share 2048 MB"),
    ],
)
def test_the_first_lines_say_what_is_used_and_what_is_short(submit, tmp_path, options, flags, expected, said):
    job = submit("train.slurm", f"--nodes=1 {options}", "burgers", "data", *flags.split(), "--set", "train.seed=1")
    ((_, _, threads, arguments),) = reports(tmp_path, "torchrun", job)
    ranks = int(re.search(r"--nproc-per-node=(\d+)", arguments)[1])
    assert (ranks, *re.findall(r"--device[ =](\S+)", arguments), int(threads)) == expected
    assert "--set train.seed=1" in arguments and said in job.log()


def test_gpus_that_slurm_does_not_schedule_are_counted_by_the_driver(jobs, tmp_path):
    tools = shutil.copytree(jobs, tmp_path / "jobs")
    (tools / "nvidia-smi").write_text("#!/bin/sh\nprintf 'GPU %s: Tesla T4 (UUID: GPU-0)\\n' 0 1 2\n")
    (tools / "nvidia-smi").chmod(0o755)
    (tools / "site.sh").write_text(f"PATH={tools}:{PATH}\n")
    (tmp_path / "manifest.json").touch()
    with Slurm.started(schedules_gpus=False) as slurm:
        job = slurm.submit(tmp_path, "train.slurm", "burgers", ".", nodes=1, jobs=tools)
        ((*_, arguments),) = reports(tmp_path, "torchrun", job)
    assert "--nproc-per-node=3 " in arguments and arguments.endswith("--device cuda")


def test_each_task_of_an_array_has_its_own_run_and_requeues_alone(submit, slurm, tmp_path):
    """The last task has the array's own id. A warning that goes to its step stops it, as `train` would."""
    (tmp_path / "torchrun.then").write_text(
        """[ -z "${SLURM_RESTART_COUNT-}" ] || exit 0
        if [ "$SLURM_ARRAY_TASK_ID" = 1 ]; then
          exec python -c 'import signal, os, time
signal.signal(signal.SIGUSR2, lambda *_: (open(os.environ["HPC_LDM_STOP_FILE"], "w").write("stopped"), exit()))
open("waiting", "w"); time.sleep(600)'
        fi
        until [ -f done ]; do sleep 0.1; done"""
    )
    array = submit("train.slurm", "--array=0-1 --nodes=1 --gpus=2", "burgers", "data", "--set", "train.seed=%a")
    first, last = map(array.task, (0, 1))
    wait_until(lambda: (tmp_path / "waiting").exists() and len(list(tmp_path.glob("*.seen"))) == 2)
    assert last["JobId"] == array.number
    slurm.sandbox.run("scancel", "--signal=USR2", last.number)
    assert last.outcome() == "COMPLETED", last.log()
    (tmp_path / "done").touch()
    for index, task in enumerate((first, last)):
        *_, arguments = reports(tmp_path, "torchrun", task)[0]
        assert f"--out runs/burgers-{index} --set train.seed={index} " in arguments
        assert task["Restarts"] == str(index)


def test_a_job_waits_for_the_one_that_generates_its_data(submit, tmp_path):
    claim = tmp_path / "shared/claim-0123456789ab.json"
    claim.parent.mkdir()
    claim.write_text(json.dumps({"job": {"number": "999"}}, indent=1))
    (tmp_path / "hpc-ldm.then").write_text("exit 2")
    job = submit("train.slurm", "", "burgers", "shared")
    wait_until(lambda: "Waiting for the job that generates shared" in job.log(), pause=0.2)
    (tmp_path / "shared/manifest.json").touch()
    claim.unlink()
    assert len(reports(tmp_path, "torchrun", job)) == 1
    assert submit("train.slurm", "", "burgers", "other").outcome() == "FAILED"


ASK = "import sys; from hpc_ldm.slurm import has_left_its_nodes as left; print(left(sys.argv[1], sys.argv[2] == 'own'))"


def test_a_running_job_is_not_taken_for_gone_when_squeue_hides_it(submit, slurm, tmp_path):
    (tmp_path / "torchrun.then").write_text("until [ -f done ]; do sleep 0.1; done")
    job = submit("train.slurm", "")
    wait_until(lambda: list(tmp_path.glob("*.seen")))

    def has_left(whose, *variables, program=ASK):
        return slurm.sandbox.run("env", *variables, sys.executable, "-c", program, job.number, whose).strip()

    assert has_left("own", "SQUEUE_PARTITION=urgent", "SQUEUE_STATES=PD", "SQUEUE_USERS=nobody") == "False"
    slurm.sandbox.environment["SLURM_CONF"].parent.chmod(0o755)
    as_stranger = ASK.replace("print", "import os; os.setuid(65534); print")
    assert (has_left("other", program=as_stranger), has_left("own", program=as_stranger)) == ("False", "True")
    (tmp_path / "done").touch()
    assert (job.outcome(), has_left("own")) == ("COMPLETED", "True")


def test_a_command_in_an_interactive_step_is_alone_and_a_wrapped_task_is_not(slurm, tmp_path):
    count = f"{sys.executable} -c 'from hpc_ldm.fom.launcher import launched_size; print(launched_size())'"
    typed = f"{count} >alone; srun -n2 timeout 60 {count} >nested; mpiexec -n 3 {count} >mpi"
    batch = f'sbatch --output=batch --wrap "{count}"; until [ -s batch ]; do sleep 0.1; done'
    (tmp_path / "typed").write_text(f"export SLURM_OVERLAP=1; {batch}; {typed}; exit\n")
    terminal = "import pty, sys; pty.spawn(sys.argv[1:])"
    shell = f'{sys.executable} -c "{terminal}" srun -N1 -n4 --mpi=pmi2 --pty bash --norc'
    slurm.sandbox.run(
        "bash", "-c", f"{{ cat typed; until [ -s mpi ]; do sleep 0.1; done; }} | {shell}", folder=tmp_path
    )
    found = [(tmp_path / name).read_text().replace("\n", "") for name in ("batch", "alone", "nested", "mpi")]
    assert found == ["1", "1", "22", "333"]
