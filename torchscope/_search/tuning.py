"""The search's tuned numbers, each with its origin.

"Real cases" are those of benchmarks/quality.py, with its variants; "heads" those of
benchmarks/outputs.py. Effort is in roughly the milliseconds of one CPU core.
"""

# Memory. Entries of the tableaus that are built together: 4 MB was fastest on the heads.
TABLEAU_ENTRIES = 1 << 19
# Limits on the tables of pairs and on the positions for which groups get exact prices: 32 MB each.
MAX_PAIRS, MAX_GROUPED = 1 << 22, 2048

# Rounding. A model's value is a sum of squares, good to a few units in its last place.
VALUE_ROUNDING = 16
# Losses this close, relatively, are those of one fit. It is above the tolerance of float32 refits.
SAME_LOSS = 1e-6
# With this relative damping, backward elimination keeps six digits on duplicated columns.
ELIMINATION_JITTER = 1e-10
# Turns of block pivoting under bounds. It only prices moves, so it need not finish.
BOUND_PIVOTS = 8

# Forward selection. A round considers a share of the missing units. It takes those whose squared
# partial correlation with every better one is below FORWARD_OVERLAP, and whose gain is at least
# NEAR times the best. Looser values changed what is taken, and stricter ones mostly the time.
FORWARD_SHARE, FORWARD_OVERLAP, NEAR = 0.6, 0.06, 0.25
# The same for elimination. These halve the rounds of pruning, and move its error by under 1%.
BACKWARD_SHARE, BACKWARD_OVERLAP = 0.5, 0.2
# The last units are taken one by one: for a single member, and in a batch, where that is faster.
ONE_BY_ONE, ONE_BY_ONE_BATCHED = 2, 10
# Groups are not checked for correlation, so their rounds are smaller.
GROUP_SHARE = 1 / 3
# Coupled outputs are filled in stages with refits between, down to one part in LAST_STAGE. On the
# heads, smaller stages cost time and gained nothing.
STAGE_SHARE, LAST_STAGE = 0.5, 16

# Exchanges. From this many slots on, a round of several is faster than several rounds of one.
SPLICE_FROM = 24
# From this many slots on, an exact walk goes through small models of one slot in REDUCED_SHARE,
# and at least REDUCED_LEAST. At s = 600 in the paper's design, that nearly halves the time.
REDUCE_FROM, REDUCED_SHARE, REDUCED_LEAST = 96, 12, 32
# A splice that fails is followed by one this many times smaller.
RETREAT = 4
# Rounds of a walk: for each slot in an exact model, where it is never reached, and in any other.
WALK_ROUNDS, INEXACT_ROUNDS = 4, 8
# Up to this many slots a walk follows the filling at once. Larger ones first get a new working set.
WALK_AT_ONCE = 128
# An inexact model overrates entering units. So in a walk their gain must be WALK_RATIO times the
# cost of the unit that leaves. A single exchange is refitted if that ratio is above TRY_RATIO.
WALK_RATIO, TRY_RATIO = 1.2, 0.8
# How many single exchanges are refitted before a fit counts as a local minimum, and how many
# candidates of each slot, at least, they are chosen from.
TRIES, PARTNERS = 6, 4
# Half as many at a size that a path passes through, since the next size tries again.
PATH_TRIES = 3
# The same for a kicked copy and for one block, which get other chances.
FEW_TRIES = 2
# Moves in one descent; further ones are better made from a fresh working set. Then those of a
# block while the others are fixed, from the heads.
MAX_MOVES, BLOCK_MOVES = 12, 4
# The largest splice where the default search runs the paper's algorithm, which refits every size.
PAPER_SWAPS = 32
# Iterations of `Search.run`.
MAX_ITERATIONS = 100

# Working sets. Even the smallest pool is offered this many units.
LEAST_OFFERED = 4
# After the first round of escapes, working sets are this many times as large.
WIDENING = 2
# A path screens again once the loss has fallen by this many times its latest size's gain. With it,
# paths in the paper's design end at the losses of separate fits.
STALENESS = 8

# A problem is easy if no variance inflation is above the textbook limit of 5, and it has either
# ROWS_EACH rows for each s log p (the order that the paper's theory needs) and LEAST_ROWS in all,
# or no selected unit that matters less than CLEAR_GAP times as much as the best other one would.
MAX_INFLATION, ROWS_EACH, LEAST_ROWS, CLEAR_GAP = 5, 1.5, 200, 4
# An escape of the default search may cost this many times the fit, on an easy and a hard problem.
# So that large fits stay quick, the latter goes beyond the former only up to HARD_LIMIT.
EASY_FACTOR, HARD_FACTOR, HARD_LIMIT = 0.75, 12.0, 280.0
# At a size that a path passes through it gets this share of that, since the next size tries again.
PATH_SHARE = 0.25
# A round of kicks that lowers the loss by this share earns another, up to MAX_ROUNDS in all.
PAYING_GAIN, MAX_ROUNDS = 1e-3, 4
# One generation takes this share of a round, and the round ends once QUICK_RETURNS copies in a row
# have led back to the best fit.
GENERATION_SHARE, QUICK_RETURNS = 0.12, 8

# "thorough" ends after this effort or that of THOROUGH_KICKS kicks, whichever is more, or after
# MAX_FRUITLESS rounds in a row that found nothing.
THOROUGH_EFFORT, THOROUGH_KICKS, MAX_FRUITLESS = 2000.0, 30, 24
# One of its rounds takes this share of that, in generations of this effort, up to so many returns.
THOROUGH_ROUND, THOROUGH_GENERATION, THOROUGH_RETURNS = 0.17, 25.0, 32
# The most that it spends on backward elimination.
THOROUGH_ELIMINATION = 8000.0

# Kicks, all from the real cases. One drops up to MAX_KICK units. They are tabu for TABU_TENURE
# rounds of an exact walk, and for all KICK_ROUNDS of any other.
MAX_KICK, TABU_TENURE, KICK_ROUNDS = 5, 1, 2
# This share of the copies fills up from only every k-th unit, with k from 2 to MAX_STRIDE.
HIDING_SHARE, MAX_STRIDE = 0.5, 16
# The most copies in a generation, for exact models and for the others. Of the latter, the best
# FINALISTS get FINALIST_MOVES moves.
MAX_COPIES, INEXACT_COPIES, FINALISTS, FINALIST_MOVES = 32, 16, 4, 3

# Annealing serves outputs that keep at least ANNEAL_DEPTH weights and ANNEAL_SHARE of p columns.
# Its factorisations take p^3, which pays once outputs * depth^2 is ANNEAL_WORK times p^2.
ANNEAL_DEPTH, ANNEAL_SHARE, ANNEAL_WORK = 16, 1 / 16, 2
# The whole search follows if all tableaus together have at most SMALL_TABLEAUS entries. For outputs
# with budgets of their own, one descent follows up to EXCHANGE_TABLEAUS, and at any size up to
# EXCHANGE_DEPTH. On a transformer's layer that gains 0.6 to 0.9% for up to twice the time, and at a
# depth of 64 it gains 0.5% for three times the time. On few columns it can gain 10%.
SMALL_TABLEAUS, EXCHANGE_TABLEAUS, EXCHANGE_DEPTH = 1 << 18, 1 << 21, 32

# Efforts, fitted roughly to timings. A fit: its fixed part, each entry of X, and its moves.
FIT_FIXED, FIT_ENTRY, FIT_MOVES = 4.0, 2e-6, 2
# One multiplication in a matrix product.
PRODUCT = 5e-8
# A kick: a generation, a copy, and each entry of its tableau, which costs more at depths beyond
# PRODUCT_DEPTH. With an inexact model it also takes about KICK_MOVES moves.
KICK_FIXED, KICK_EACH, KICK_ENTRY, PRODUCT_DEPTH, KICK_MOVES = 6.0, 0.05, 6e-5, 60, 10
