"""Hamiltonian Monte Carlo for any potential over named parameters and latent variables."""
