"""The settings of a Slurm job: flags of `submit`, and keys of a configuration's [slurm] table."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from degas_zmq.engine.settings import Count, PositiveCount, doc
from degas_zmq.option_types import Lines

RUN_FLAGS = ("scratch", "max_gigabytes", "replicas")  # of `solve`, which `submit` passes on


class SlurmOptions(Struct, kw_only=True, frozen=True):
    nodes: Annotated[PositiveCount | None, doc("N", "Nodes. Default: Slurm's choice.")] = None
    tasks: Annotated[
        Annotated[int, Meta(ge=2)] | None,
        doc("N", "The master and its workers. Default: the configuration's workers + 1, or 10."),
    ] = None
    time: Annotated[str | int, doc("LIMIT", "The time limit, as sbatch takes it.")] = "01:00:00"
    partition: Annotated[str | None, doc("NAME", "The partition.")] = None
    account: Annotated[str | None, doc("NAME", "The account to charge.")] = None
    transport: Annotated[
        Literal["zmq", "mpi"] | None, doc("", "Default: the configuration's, or zmq.")
    ] = None
    mpi: Annotated[str | None, doc("TYPE", "The value of srun's --mpi. Default: pmi2.")] = None
    jobs: Annotated[
        PositiveCount | None,
        doc("N", "Share a grid among N array jobs. Default: one for each series, up to 16."),
    ] = None
    requeues: Annotated[
        Count, doc("N", "How often a job may go on after reaching its time limit.")
    ] = 20
    setup: Annotated[
        Lines, doc("LINE", "Shell code to run first, as in 'module load python'.")
    ] = ()
    sbatch: Annotated[
        Lines, doc("OPTION", "Any other option of sbatch, as in --sbatch=--mem=8G.")
    ] = ()
