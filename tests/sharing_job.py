"""Two forked ranks for test_ddp.py, which note the work that each does."""

from unittest.mock import patch

import torch
import torch.distributed as dist

from lightning_mirror import MirrorDataModule
from lightning_mirror.core.ranks import Ranks
from lightning_mirror.mirrors import base
from lightning_mirror.mirrors.arrays import Storage
from lightning_mirror.mirrors.matched import _Copier
from lightning_mirror.scan import screen

from .scripts import tensors

# Room for all copies, for the centres alone, and for nothing.
ROOMS = (Storage.CACHE_VALUES, 200_000, 0)


def started(ranks, room):
    """The scan's weights and some decoys, and how many rows were made and features screened."""
    mirroring = MirrorDataModule(*tensors(1500), optimise_g=False).mirroring
    with (
        patch.object(Storage, "CACHE_VALUES", room),
        patch.object(Storage, "CHUNK_VALUES", 0),
        patch.object(base, "MAX_SAMPLE_ROWS", 640),
        patch.object(_Copier, "fill", autospec=True, side_effect=_Copier.fill) as fill,
        patch.object(screen, "_products", wraps=screen._products) as products,
    ):
        mirroring.agree(ranks)
        mirroring.make_decoys_together()
        run = mirroring.started()
        made = sum(len(call.args[1]) for call in fill.call_args_list)
        screened = len({call.args[0] for call in products.call_args_list})
        return run.mixer.weights, run.copies(torch.arange(0, 1200, 7)), made, screened


def errors(ranks):
    """What each rank hears when the leader fails, when an answer does, and when rows differ."""
    heard = []
    for attempt in [
        lambda: ranks.led(lambda ask: ask(1) and 1 / 0, lambda question: question),
        lambda: ranks.led(lambda ask: ask(1), lambda question: question / (question - ranks.rank)),
        lambda: MirrorDataModule(*tensors(seed=ranks.rank)).mirroring.agree(ranks),
    ]:
        try:
            attempt()
        except (ZeroDivisionError, RuntimeError, ValueError) as error:
            heard.append(str(error))
    return heard


def work(rank):
    dist.init_process_group("gloo", rank=rank, world_size=2)
    ranks = Ranks(rank, 2)
    torch.save((errors(ranks), [started(ranks, room) for room in ROOMS]), f"rank{rank}.pt")
    dist.destroy_process_group()
