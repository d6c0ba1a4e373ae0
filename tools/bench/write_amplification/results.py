"""Measurements, kept in a file so that the parts can be run at different times."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path


@dataclass
class Result:
    place: str  # lab, mount, replay, store or guest
    workload: str
    subject: str  # a placement policy, or in the guest a file system
    seed: int
    figures: dict[str, float]  # none if the subject ran out of space


class Results:
    def __init__(self, path: Path) -> None:
        self.path = path

    def add(self, result: Result) -> None:
        with self.path.open("a") as file:
            print(json.dumps(asdict(result)), file=file)

    def of(self, place: str) -> dict[str, dict[str, dict[int, dict[str, float]]]]:
        """The newest figures, by workload, subject and seed."""
        found: dict[str, dict[str, dict[int, dict[str, float]]]] = {}
        for line in self.path.read_text().splitlines() if self.path.exists() else []:
            result = Result(**json.loads(line))
            if result.place == place:
                subjects = found.setdefault(result.workload, {})
                subjects.setdefault(result.subject, {})[result.seed] = result.figures
        return found
