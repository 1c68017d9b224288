"""secure-fedcr"""
