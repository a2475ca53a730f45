"""How much a trained model depends on each of its inputs. Needs torch."""

from .shap import shap_derivatives

__all__ = ["shap_derivatives"]
