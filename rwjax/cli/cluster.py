"""`--distributed`: joining the other processes of a job."""

import os
import re

import jax

from ..core.errors import InputError, RunError

_LAUNCHERS = ("SLURM_PROCID", "OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "JAX_COORDINATOR_ADDRESS")
_BY_HAND = "--coordinator HOST:PORT, --processes and --process-id"


def join(coordinator: str | None, processes: int | None, index: int | None) -> None:
    """Connect to the job. What is not given comes from Slurm or MPI."""
    launched = any(name in os.environ for name in _LAUNCHERS)
    if None in (coordinator, processes, index) and not launched:
        raise InputError(f"--distributed found no Slurm or MPI job. Start it with srun or mpirun, or give {_BY_HAND}.")
    address = re.fullmatch(r"\S+:(\d{1,5})", coordinator or "")
    if coordinator is not None and not (address and 0 < int(address[1]) < 2**16):
        raise InputError(f"--coordinator must be a host and a port, such as node1:7000, not {coordinator!r}.")
    if processes is not None and index is not None and index >= processes:
        raise InputError(f"--process-id must be from 0 to {processes - 1} for {processes} processes, not {index}.")
    # Collectives would open a port in every process, and the preemption service would swallow SIGTERM.
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(coordinator, processes, index, coordinator_bind_address=coordinator)
    except (ValueError, RuntimeError) as error:
        raise RunError(f"Could not join the job: {str(error).rstrip('.')}. Give {_BY_HAND}.") from None
