"""The hybridised dual mixed problem, which finds the flux of least energy among those in exact balance.

Each cell has a Raviart–Thomas flux of its own. Lagrange multipliers on the faces make its normal component continuous,
and the flux is eliminated cell by cell, which leaves a positive definite system (Arnold and Brezzi, 1985).
"""
