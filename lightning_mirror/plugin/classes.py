"""The plugin's classes, for scripts that import ``lightning``."""

from __future__ import annotations

from lightning.pytorch import Callback, LightningDataModule, LightningModule

from .datamodule import DataModuleMixin
from .model import ModelMixin
from .refit import UnmirroredMixin
from .selector import SelectorMixin


class UnmirroredDataModule(UnmirroredMixin, LightningDataModule):
    """Real values of the controls and the selected features, for a refit."""


class MirrorDataModule(DataModuleMixin, LightningDataModule):
    """Serves a model its inputs mixed with decoys, built once from a seed and without ``y``.

    Args:
        X: (rows, time, features), oldest step first, or (rows, features); rows in time order.
        y: (rows,) or (rows, outputs). Inputs and a regression target are standardised.
        feature_names: one name a column. A data frame brings its own.
        groups: one label a column, a {column: label} mapping, or "auto" to join near-duplicates.
        controls: columns that the model always sees and that are not tested.
        series: one label a row, for a panel of several series.
        task: "regression", "classification", or "auto": text, two values, or integers of at
            most ten values are classes.
        mirror: "matched", or "paper" for white noise as in the paper.
        n_decoys: decoys a feature. "auto" takes enough, at the selector's level, to select a
            single feature among up to 64, and three among any number.
        gate: False gives the model all ``n_channels`` mirrored channels, as in the paper.
        sparsity: a factor on the gate's penalty.
        optimise_g: whether the kernel objective refines each G_j.
        val_fraction: the share of the rows, at the end, that is held out. 0 for none.
        gap: rows left out before those. By default one window.
        batch_size: by default 128, or less for a small data set.
        seed: None draws one, which all ranks then share.

    Example:
        >>> from lightning_mirror import MirrorDataModule, simulate
        >>> X, y, _ = simulate.factor_design(n=200, p=8, m=3, n_true=2)
        >>> data = MirrorDataModule(X, y, controls=["x7"], n_decoys=2)
        >>> data.n_features, len(data.feature_names)
        (8, 7)
        >>> tuple(data.mirrored([0]).shape)  # rows, copies, time, columns
        (1, 3, 3, 8)
    """

    unmirrored_class = UnmirroredDataModule


class MirrorSelector(SelectorMixin, Callback):
    """Selects the inputs that matter, at the end of a fit. ``selection`` then holds the result.

    By itself it leaves the fit as it would have been. Beside a MirrorDataModule the model trains
    on its inputs mixed with decoys, and the options from ``input`` on belong to the datamodule.

    Args:
        fdr: the level of the false discovery rate.
        training: "untouched" or "mirrored". "auto" is mirrored beside a MirrorDataModule, with
            another ``statistic``, ``mirror`` or ``sparsity``, or from a checkpoint that was.
        attribution: "shap", "smoothed_shap" (the paper's, on Captum), "gradient", or a Captum
            attribution class or its name.
        statistic: "pointwise" sees even effects and interactions; "mean" is the paper's.
        n_draws: Monte Carlo draws a row.
        forward: the name of the method or layer to call, or a function of (module, batch). By
            default the module is called on the input, and other arguments are found by name.
        output: the key or position of the output to explain, or a list of them. By default all
            of the prediction.
        weights: "last", or "best" for the best checkpoint of the Trainer's ModelCheckpoint.
        filename: where the selection is written in the run's folder. None writes nothing.
        verbose: whether to print a line with the result.
        input: the key, field or position of the input in a batch, or a path of them; a list of
            paths for several. By default all the tensors that the model reads.
        channels_first: True if inputs are (rows, features, time).
        feature_names: one name a column.
        groups: one label a column, a {column: label} mapping, or "auto" to join near-duplicates.
        controls: columns that reach the model as they are, and are not tested.
        series: one label for each item of the training data set, for a panel.
        mirror: "matched", or "paper" for white noise as in the paper.
        n_decoys: decoys a feature, or "auto" for enough to select a single feature at this level.
        sparsity: a factor on the gate's penalty.
        optimise_g: whether the kernel objective refines each G_j.
        seed: for the decoys. None draws one, which all ranks then share.

    Example:
        >>> import lightning as L
        >>> from lightning_mirror import MirrorDataModule, MirrorSelector, SequenceModel, simulate
        >>> X, _, _ = simulate.factor_design(n=300, p=6, m=2, n_true=0)
        >>> data = MirrorDataModule(X, X[:, -1, 0] + X[:, -1, 1], n_decoys=5)
        >>> selector = MirrorSelector(fdr=0.1, filename=None, verbose=False)
        >>> quiet = dict(logger=False, enable_checkpointing=False, enable_progress_bar=False)
        >>> quiet |= dict(enable_model_summary=False, devices=1)
        >>> trainer = L.Trainer(max_epochs=5, callbacks=[selector], **quiet)
        >>> trainer.fit(SequenceModel(data.n_features), datamodule=data)
        >>> sorted(selector.selection.names[:2])
        ['x0', 'x1']
    """


class SequenceModel(ModelMixin, LightningModule):
    """A sequence model on (rows, time, features) or (rows, features), for standardised data.

    Args:
        n_features: the input width: ``data.n_features``, or ``data.n_channels`` without a gate.
        backbone: "gru", "lstm", "transformer" or "mlp".
        task: "regression" or "classification".
        n_outputs: the number of targets or of classes; by default one target, or two classes.
            Two classes share one logit.
        hidden_size: the backbone's width.
        n_layers: its depth.
        n_heads: the Transformer's attention heads.
        dropout: within and after the backbone.
        shortcuts: whether to add effects of single features, sums and pairs to the backbone's
            prediction. They raise the power; False gives the paper's plain networks.
        lr: AdamW's learning rate, which falls over the second half of training.
        weight_decay: by default, such that unused weights fade over eight epochs.
        seed: for the initial weights. The global generator is left alone.

    Example:
        >>> import torch
        >>> from lightning_mirror import SequenceModel
        >>> model = SequenceModel(8, "lstm", task="classification", n_outputs=3)
        >>> tuple(model(torch.zeros(5, 24, 8)).shape)  # rows, classes
        (5, 3)
    """
