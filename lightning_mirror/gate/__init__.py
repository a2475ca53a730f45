"""Mirrored training: what a model reads in place of its inputs, and how that mix learns.

Feature j has 1 + K copies: X_0j is the real one, and X_1j to X_Kj are its decoys. The model reads

    x_j = sum over k of w_kj X_kj,    with w_kj >= 0 and sum over k of w_kj <= 1.

This is the pairwise filter layer of DeepPINK (Lu et al. 2018, arXiv:1809.01185), with K decoys and
a non-negative garrote's penalty (Breiman 1995) on each sum, which we call the feature's opening.
Nothing here knows which copy is real: exchanging two copies exchanges their weights and changes no
other. The FDR rests on that.

Shapes: copies are (rows, 1 + K, time, columns), standardised, and the mix is (rows, time, columns).
The weights are (1 + K, features). A feature is one column, or a group of them.

``rule`` sets and moves the weights, ``gate`` applies them, and ``branches`` is the paper's own
input, which has no weights.
"""
