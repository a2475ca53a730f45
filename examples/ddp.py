"""Selection under DDP: on two CPU processes as it stands, or with --accelerator gpu --devices 4."""

import argparse

import lightning as L

from lightning_mirror import MirrorDataModule, MirrorSelector, SequenceModel
from lightning_mirror.simulate import factor_design

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--accelerator", default="cpu")
    parser.add_argument("--devices", type=int, default=2, help="on each node")
    parser.add_argument("--nodes", type=int, default=1)
    parser.add_argument("--strategy", default="ddp", choices=["ddp", "ddp_spawn"])
    parser.add_argument("--epochs", type=int, default=20)
    options = parser.parse_args()

    # Every rank builds the same rows. The sampler shares them out.
    X, y, truth = factor_design(p=100)
    data = MirrorDataModule(X, y, batch_size=max(128 // (options.devices * options.nodes), 8))
    selector = MirrorSelector(fdr=0.1)
    trainer = L.Trainer(
        accelerator=options.accelerator,
        devices=options.devices,
        num_nodes=options.nodes,
        strategy=options.strategy,
        max_epochs=options.epochs,
        callbacks=[selector],
    )
    trainer.fit(SequenceModel(data.n_features), datamodule=data)
    if trainer.is_global_zero:
        print(selector.selection)
        print(
            f"{(selector.selection.mask & truth).sum()} of them are among the {truth.sum()} true."
        )
