"""The linear Group Gaussian Mirror. Needs numpy, scipy and scikit-learn, and never torch."""
