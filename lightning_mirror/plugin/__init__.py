"""The Lightning plugin.

Behaviour lives in mixins that belong to neither Lightning namespace. ``classes`` binds them to
``lightning``, and ``legacy`` to ``pytorch_lightning``.
"""
