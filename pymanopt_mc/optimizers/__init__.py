"""Conjugate gradients with exact line searches, the rules to stop, and Pymanopt's trust regions."""
