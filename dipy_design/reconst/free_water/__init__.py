"""DKI with free water elimination: its model, likelihood, priors and fit."""
