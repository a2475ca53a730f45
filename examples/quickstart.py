"""Find the 15 series out of 100 that drive a simulated target."""

import lightning as L

from lightning_mirror import MirrorDataModule, MirrorSelector, SequenceModel
from lightning_mirror.simulate import factor_design

X, y, truth = factor_design(n=2500, p=100, m=5)
names = [f"{'driver' if is_true else 'noise'}_{j}" for j, is_true in enumerate(truth)]

data = MirrorDataModule(X, y, feature_names=names, seed=0)
selector = MirrorSelector(fdr=0.1, filename=None, verbose=False)
model = SequenceModel(data.n_features, backbone="gru")
trainer = L.Trainer(
    max_epochs=20, callbacks=[selector], devices=1, logger=False, enable_checkpointing=False
)
trainer.fit(model, datamodule=data)

selection = selector.selection
print(selection)
n_found, n_false = (selection.mask & truth).sum(), (selection.mask & ~truth).sum()
print(f"Found {n_found} of {truth.sum()} drivers, with {n_false} false.")
