"""The tensor that a training step receives: it carries a gradient, yet acts like plain data."""

from __future__ import annotations

import weakref

import torch
from torch import Tensor


def forwarding_gradient(inputs: Tensor, as_leaf: bool) -> Tensor:
    """A stand-in that passes its gradient on to ``inputs``, however often a step goes backward.

    A step may change it in place; or, if it is a leaf, set its ``requires_grad``. It may also
    call ``numpy()``, pickle it or deep-copy it, as it could without the selector.
    """
    leaf = inputs.detach().requires_grad_()
    leaf.register_hook(lambda gradient: torch.autograd.backward(inputs, gradient, True))
    served = leaf if as_leaf else leaf.clone()
    # A strong reference would keep each batch on its device until the next garbage collection.
    values, itself = served.detach(), weakref.proxy(served)

    def deep_copy(memo: object) -> Tensor:
        return forwarding_gradient(itself.clone(), as_leaf)

    # A pickle is that of the values alone, so none of these three goes into it.
    vars(served).update(
        numpy=values.numpy, __reduce_ex__=values.__reduce_ex__, __deepcopy__=deep_copy
    )
    return served
