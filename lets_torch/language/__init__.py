"""Texts as features, and phrases as scores. Nothing here sees a label."""
