"""Wavelets, the molecules made of them, and banks of molecules."""
