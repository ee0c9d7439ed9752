"""The search's tuned numbers, each with its origin.

"Real cases" are those of benchmarks/quality.py, with its variants; "heads" those of
benchmarks/outputs.py. Effort is in roughly the milliseconds of two CPU cores.
"""

# Memory. Entries of the tableaus that are built together: 4 MB was fastest on the heads.
TABLEAU_ENTRIES = 1 << 19
# Limits on the tables of pairs and on the positions for which groups get exact prices: 32 MB each.
MAX_PAIRS, MAX_GROUPED = 1 << 22, 2048

# Rounding. A model's value is a sum of squares, good to a few units in its last place.
VALUE_ROUNDING = 16
# A refit that gains less than this share has left the gradient as it was.
UNMOVED = 1e-6
# Losses this close are those of one support. It is above the tolerance of float32 refits.
SAME_LOSS = 1e-6
# Backward elimination then keeps six digits on duplicated columns.
ELIMINATION_JITTER = 1e-10
# Turns of block pivoting under bounds. It only prices moves, so it need not finish.
BOUND_PIVOTS = 8

# Greedy rounds. A round considers a share of the missing units, and takes those whose gain is NEAR
# the best and whose squared partial correlation with a better one is no clash. On the real cases
# and the paper's design, looser values changed what is taken, and stricter ones only the time.
FORWARD_SHARE, FORWARD_CLASH, NEAR = 0.6, 0.06, 0.25
# Dropping is more forgiving: these halve the rounds of pruning, and move its error by under 1%.
BACKWARD_SHARE, BACKWARD_CLASH = 0.5, 0.2
# The last units are taken one by one: for a single member, and in a batch, where that is faster.
ONE_BY_ONE, ONE_BY_ONE_BATCHED = 2, 10
# Groups are not checked for clashes, so their rounds are smaller.
GROUP_SHARE = 1 / 3
# Coupled outputs are filled in stages with refits between, down to one part in LAST_STAGE. On the
# heads, smaller stages cost time and gained nothing.
STAGE_SHARE, LAST_STAGE = 0.5, 16

# Exchanges. From this many slots on, a round of several is faster than several rounds of one.
SPLICE_FROM = 24
# From this many slots on, an exact walk goes through small models of one slot in REDUCED_SHARE,
# and at least REDUCED_LEAST. From pruning, and from s = 1000 in the paper's design.
REDUCE_FROM, REDUCED_SHARE, REDUCED_LEAST = 96, 12, 32
# A splice that fails is followed by one this many times smaller.
RETREAT = 4
# Rounds of a walk: for each slot in an exact model, where it is only a guard, and in any other.
WALK_ROUNDS, INEXACT_ROUNDS = 4, 8
# Up to this many slots a walk follows the filling at once. Larger ones may have a better start.
WALK_AT_ONCE = 128
# An inexact model overrates newcomers, so in a walk they must win by this factor, and a single
# exchange is tried if it seems to win back this share of its cost. From the real logistic cases.
HURDLE, MARGIN = 1.2, 0.8
# Single exchanges that are refitted before a fit counts as stuck, and each slot's least share.
TRIES, PARTNERS = 6, 4
# The factor on those tries for a rough loss, whose model ranks exchanges less well.
ROUGH_TRIES = 2
# Half as many at a size that a path passes through, since the next size tries again.
PATH_TRIES = 3
# The same for a kicked copy and for one block, which get other chances.
KICK_TRIES, BLOCK_TRIES = 2, 2
# Moves in one descent; further ones are better made from a fresh working set. Then those of a
# block while the others hold still, from the heads, and those of the best kicked copies.
MAX_MOVES, BLOCK_MOVES, KICK_DESCENT = 12, 4, 3

# Working sets. Even the smallest pool is offered this many units.
LEAST_OFFERED = 4
# A path screens again once the loss has fallen by this many times its latest size's gain. With it,
# paths in the paper's design end at the losses of separate fits.
STALENESS = 8

# A problem is well posed with this many rows for each s log p (the order that the paper's theory
# needs), this many in all, and no variance inflation above the textbook limit of 5.
ROWS_EACH, LEAST_ROWS, MAX_INFLATION = 1.5, 200, 5

# Kicks, all from the real cases. One drops up to MAX_KICK units, which stay out for AMNESTY rounds
# of an exact walk or KICK_INEXACT rounds of any other.
MAX_KICK, AMNESTY, KICK_INEXACT = 5, 1, 2
# This share of the copies fills up from only one unit in 2 to WILD_STRIDE.
WILD, WILD_STRIDE = 0.5, 16
# A generation kicks copies of the PARENTS best fits: as many as its effort pays for, up to a limit
# for exact models and one for the others.
PARENTS, GENERATION, MAX_COPIES, INEXACT_COPIES = 4, 25.0, 32, 16
# There are fewer parents where each would otherwise get fewer copies than this. Not tuned.
COPIES_EACH = 4
# The default stops after this effort, or when so many copies have led back to a parent. It does
# not begin if one kick costs more than DEAREST_KICK.
QUICK_EFFORT, QUICK_RETURNS, DEAREST_KICK = 250.0, 8, 150.0
# The same for a round of "thorough", which may always afford CHAIN_KICKS kicks. One round in
# RESTART_PERIOD goes on from the best fit, and the others start far off.
CHAIN_EFFORT, CHAIN_RETURNS, CHAIN_KICKS, RESTART_PERIOD = 300.0, 32, 6, 2
# "thorough" ends after this effort or that of so many kicks, or so many fruitless rounds in a row.
TOTAL_EFFORT, TOTAL_KICKS, MAX_STALLED = 2000.0, 30, 24
# The effort of a kick, fitted roughly to timings of the real cases: for a generation, for a copy,
# and for each entry of its tableau, which grows with the depth beyond PRODUCT_DEPTH. An inexact
# model adds KICK_MOVES times the effort of a move.
KICK_WALK_FIXED, KICK_WALK_EACH, KICK_WALK_ENTRY, PRODUCT_DEPTH = 6.0, 0.05, 6e-5, 60
KICK_MOVES = 10

# Backward elimination needs the Gram matrix of all columns. The default pays up to this many
# multiplications for it, about half a second, and "thorough" so many times more.
ELIMINATION_WORK, THOROUGH_ELIMINATION = 1 << 33, 16
# With fewer rows for each column, the full fit inflates every variance by more than 5, and a
# well-posed problem goes without.
SPARE_ROWS = 1.25
# From this share of all units on, elimination costs no more than filling, and so comes first.
DENSE_SHARE = 0.25
