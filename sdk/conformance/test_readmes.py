"""Follows each README's first transfer in an empty folder, as a new user would."""

import os
import re
import subprocess
from pathlib import Path

import pytest
from servers import Cluster

CHECKOUT = Path(__file__).resolve().parents[2]
PQ = "github.com/lib/pq"
# What each README says to do where there is no registry.
OFFLINE = {
    "mvn ": "mvn --offline -Dmaven.repo.local=/usr/share/maven-repo ",
    "go run": f"go mod edit -replace {PQ}=/usr/share/gocode/src/{PQ}; go run",
}


def blocks(readme):
    pattern = r"<!-- first transfer: (\S+) -->\n```\w+\n(.*?)```"
    return dict(re.findall(pattern, readme.read_text(), re.DOTALL))


@pytest.mark.parametrize("language", ["python", "go", "java"])
def test_the_first_transfer_commits(language, servers, stack, tmp_path):
    server, cluster = servers["postgres"], Cluster(tmp_path, stack)
    file = (
        f'name = "{language}"\n'
        + cluster.node("tm1", "coordinator")
        + cluster.node("tm2", "backup-tm")
    )
    env = {**os.environ, "CHECKOUT": str(CHECKOUT), "ASSENT_GIT_URL": CHECKOUT.as_uri()}
    env |= {"DRIVER": "/usr/share/java/postgresql.jar", "GOPROXY": "off"}
    for name in ("east", "west"):
        server.sql("postgres", f"CREATE DATABASE {language}_{name}_db")
        url = env[name.upper()] = server.url(f"{language}_{name}") + "?sslmode=disable"
        env[f"{name.upper()}_JDBC"] = (
            url.replace("postgres://root@", "jdbc:postgresql://") + "&user=root"
        )
        file += cluster.node(name, "participant", f'resource = "{url}"')
    cluster.launch(file)

    steps = blocks(CHECKOUT / "sdk" / language / "README.md")
    script = steps.pop("set-up") + steps.pop("run")
    for online, offline in OFFLINE.items():
        script = script.replace(online, offline)
    [(name, program)] = steps.items()
    for port, tm in [(7401, "tm1"), (7402, "tm2")]:
        program = program.replace(f"127.0.0.1:{port}", cluster.addresses[tm])
    (tmp_path / "empty").mkdir()
    (tmp_path / "empty" / name).write_text(program)
    subprocess.run(
        ["bash", "-euc", script], cwd=tmp_path / "empty", env=env, check=True, timeout=600
    )
    cents = [
        server.sql(f"{language}_{name}_db", "SELECT cents FROM accounts")
        for name in ("east", "west")
    ]
    assert cents == [[(90,)], [(110,)]]
    cluster.stop()


def test_the_main_readme_shows_the_same_python():
    [shown] = blocks(CHECKOUT / "README.md").values()
    assert shown in blocks(CHECKOUT / "sdk/python/README.md")["transfer.py"]
