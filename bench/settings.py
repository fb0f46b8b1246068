"""What one invocation of the benchmark was asked to do."""

from collections.abc import Mapping
from dataclasses import dataclass

from bench.device import CPU, Device
from bench.workloads import Workload, toy


@dataclass(frozen=True)
class Settings:
    """An empty ``workloads`` selects them all."""

    quick: bool = False
    device: Device = CPU
    workloads: tuple[str, ...] = ()

    @property
    def seeds(self) -> range:
        return range(1 if self.quick else 3)

    @property
    def least_cap_seconds(self) -> float:
        return 0.1 if self.quick else 3.0

    def select(self, workloads: Mapping[str, Workload]) -> dict[str, Workload]:
        return {
            name: toy(workload) if self.quick else workload
            for name, workload in workloads.items()
            if not self.workloads or name in self.workloads
        }
