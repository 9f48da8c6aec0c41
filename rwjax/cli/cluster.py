"""`--distributed`: joining the other processes of a job."""

import ipaddress
import os
import re
import socket
import warnings
import zlib
from collections.abc import Mapping

import jax

from ..core.errors import InputError, RunError

_LAUNCHERS = ("SLURM_PROCID", "OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "JAX_COORDINATOR_ADDRESS")
_BY_HAND = "--coordinator HOST:PORT, --processes and --process-id"
# The ports among which JAX too chooses one for a job.
_PORTS = range(2**16 - 2**12, 2**16)


def join(coordinator: str | None, processes: int | None, index: int | None) -> None:
    """Connect to the job, whose `coordinator` is a host and a port, as number `index` of so many `processes`.

    Any argument that is None comes from the variables that Slurm or MPI set. Process 0 is the coordinator, and listens.
    """
    env = os.environ
    if None in (coordinator, processes, index) and not any(name in env for name in _LAUNCHERS):
        raise InputError(f"--distributed found no Slurm or MPI job. Start it with srun or mpirun, or give {_BY_HAND}.")
    address = re.fullmatch(r"\S+:(\d{1,5})", coordinator or "")
    if coordinator is not None and not (address and 0 < int(address[1]) < 2**16):
        raise InputError(f"--coordinator must be a host and a port, such as node1:7000, not {coordinator!r}.")
    if processes is not None and index is not None and index >= processes:
        raise InputError(f"--process-id must be from 0 to {processes - 1} for {processes} processes, not {index}.")
    # `named` stays the user's own address. Without one, JAX chooses where the coordinator listens.
    named, detection = coordinator, None
    # JAX knows Open MPI 5 only through mpi4py. Within a Slurm job it would take the batch step's variables instead.
    # So its own detection is turned off. Only earlier versions of Open MPI set the second of these variables.
    if "OMPI_COMM_WORLD_RANK" in env and "OMPI_MCA_orte_hnp_uri" not in env:
        coordinator, detection = coordinator or env.get("JAX_COORDINATOR_ADDRESS") or _of_mpirun(env), "deactivate"
        processes = int(env["OMPI_COMM_WORLD_SIZE"]) if processes is None else processes
        index = int(env["OMPI_COMM_WORLD_RANK"]) if index is None else index
    rank = env.get("OMPI_COMM_WORLD_RANK", env.get("SLURM_PROCID", "0")) if index is None else str(index)
    # Collectives would open a port in every process, and the preemption service would swallow SIGTERM.
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            index,
            local_device_ids=own_devices(env),
            cluster_detection_method=detection,
            coordinator_bind_address=listening_at(named) if named and rank == "0" else named,
        )
    except (ValueError, RuntimeError) as error:
        raise RunError(f"Could not join the job: {str(error).rstrip('.')}. Give {_BY_HAND}.") from None


def _of_mpirun(env: Mapping[str, str]) -> str:
    """The host of mpirun, which Open MPI 5 puts into the job's name, and a port that follows from that name."""
    job = env.get("PMIX_NAMESPACE", "")
    found = re.fullmatch(r"(?:prterun|mpirun|mpiexec|prte)-(.+)-\d+@\d+", job)
    if not found:
        raise InputError("This MPI job does not say where it began. Give --coordinator HOST:PORT for rank 0's host.")
    host, here = found[1], env.get("PMIX_HOSTNAME", found[1])
    if env["OMPI_COMM_WORLD_RANK"] == "0" and host.partition(".")[0] != here.partition(".")[0]:
        raise InputError(f"Rank 0 runs on {here}, and mpirun on {host}. Give --coordinator {here}:PORT.")
    return f"{host}:{env.get('JAX_COORDINATOR_PORT') or _PORTS[zlib.crc32(job.encode()) % len(_PORTS)]}"


def own_devices(env: Mapping[str, str]) -> list[int] | None:
    """This process's GPUs, by their place among those that it sees. None leaves the choice to JAX.

    JAX would take the one at the process's rank on its host, even where Slurm shows each task only its own.
    """
    rank = env.get("OMPI_COMM_WORLD_LOCAL_RANK", env.get("SLURM_LOCALID"))
    if rank is None or "JAX_LOCAL_DEVICE_IDS" in env:
        return None
    seen = range(len([name for name in env.get("CUDA_VISIBLE_DEVICES", "").split(",") if name.strip()]))
    sharing = _tasks_on_host(env)
    if not seen:
        return [int(rank)] if sharing != 1 else None
    # Slurm shows a task only its own GPUs if they were asked for by task, and are bound to it.
    own = "SLURM_GPUS_PER_TASK" in env or "gpu" in env.get("SLURM_TRES_PER_TASK", "")
    if own and "OMPI_COMM_WORLD_LOCAL_RANK" not in env and "none" not in env.get("SLURM_GPU_BIND", ""):
        return list(seen)
    # The tasks of a host take its GPUs in turn. If their number is unknown, each takes one.
    first, stride = int(rank) % len(seen), sharing or len(seen)
    return list(seen[first::stride])


def _tasks_on_host(env: Mapping[str, str]) -> int | None:
    """How many of the job's processes run on this host, or None if that is not known."""
    if "OMPI_COMM_WORLD_LOCAL_SIZE" in env:
        return int(env["OMPI_COMM_WORLD_LOCAL_SIZE"])
    node = int(env.get("SLURM_NODEID", 0))
    # "2(x3),1" stands for three nodes with two tasks each, and one with one.
    for tasks, nodes in re.findall(r"(\d+)(?:\(x(\d+)\))?", env.get("SLURM_STEP_TASKS_PER_NODE", "")):
        node -= int(nodes or 1)
        if node < 0:
            return int(tasks)
    return None


def listening_at(coordinator: str) -> str:
    """The address at which the coordinator listens: the one that was named, as a rule.

    If that is the host's own name, and the host takes it for a loopback address, no other could reach it. Then it
    listens on all its addresses, with a warning.
    """
    host, _, port = coordinator.rpartition(":")
    if host.partition(".")[0].lower() != socket.gethostname().partition(".")[0].lower() or host.startswith("localhost"):
        return coordinator
    try:
        addresses = {str(address).partition("%")[0] for *_, (address, *_) in socket.getaddrinfo(host, None)}
    except OSError:
        return coordinator
    if not all(ipaddress.ip_address(address).is_loopback for address in addresses):
        return coordinator
    warnings.warn(
        f"On this host {host} stands for {min(addresses)}, which no other host can reach, so the coordinator listens "
        "on all its addresses. To listen on one, give that to --coordinator.",
        stacklevel=2,
    )
    return f"[::]:{port}"
