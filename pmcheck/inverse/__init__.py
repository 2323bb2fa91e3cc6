"""Inverse cross-validation: each case's predictor, held out and predicted from its response."""
