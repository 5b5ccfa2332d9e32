"""The part of a cluster file that a client or a 2PC participant needs."""

import tomllib
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Cluster:
    name: str
    tms: list[str]
    """Their addresses, coordinators first."""

    @staticmethod
    def load(path: Path) -> "Cluster":
        """Reads the file, or exits with what is wrong with it."""
        try:
            file = tomllib.loads(path.read_text(encoding="utf-8-sig"))
            roles = ("coordinator", "backup-tm")
            tms = [n["address"] for role in roles for n in file["node"] if n["role"] == role]
            cluster = Cluster(file["name"], tms)
        except KeyError as key:
            raise SystemExit(f"{path}: the key {key} is missing") from None
        except (OSError, TypeError, ValueError) as error:
            raise SystemExit(f"cannot read the cluster file {path}: {error}") from None
        if not tms:
            raise SystemExit(f"{path}: add a [[node]] whose role is coordinator")
        return cluster
