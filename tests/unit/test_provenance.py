from support import launch

from hpc_ldm.provenance import checkout_commit


def test_a_checkouts_commit_and_its_changes(tmp_path):
    def git(*arguments):
        return launch("git", "-C", tmp_path, "-c", "user.name=test", "-c", "user.email=test", *arguments).stdout

    git("init")
    assert checkout_commit(tmp_path) is None
    git("commit", "--allow-empty", "--message=first")
    commit = git("log", "--format=%H").strip()
    assert checkout_commit(tmp_path) == commit
    (tmp_path / "new.py").touch()
    assert checkout_commit(tmp_path) == f"{commit}-modified"
