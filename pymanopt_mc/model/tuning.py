"""The tuning constants of `auto`'s linear model, each with the reason for its value."""

# Offsets and units

# Standard deviations of the test for offsets. Products of normal factors have heavy tails, and
# must not pass for offsets.
SIGNIFICANT = 6.0
# By chance, one column in ten million with so many entries has a mean this many errors from zero.
LEVEL_ENTRIES, ONE_LEVEL = 30, 7.0
# Offsets with more parameters per entry than this are worth a second fit without them.
COSTLY_OFFSETS = 0.15
# Among fewer columns a row offset saves little over a free component, and distorts the first.
LEAST_COLUMNS = 20
# Ratings are sparser than this; tables of measurements are fuller.
TABLE_DENSITY = 0.1
# Up to this many entries, a table is worth the passes that find each column's bulk.
SMALL_TABLE = 10**6
# Columns of one random low-rank matrix exceed their median spread by less than this factor. In a
# sparse matrix, whose columns are many and short, the second holds.
UNIT_RATIO, SPARSE_UNIT_RATIO = 8.0, 30.0
# The least of n such columns is below 1 / (this · n) of the median in one matrix of forty.
CHANCE_RATIO = 20.0
# A column's variance counts from this many entries on.
LEAST_ENTRIES = 4
# The tolerance applies to the data's norm, or to this many times their spread if that is less.
LEVEL = 1e3

# Covariances and variances

# With this many entries for each component, a row's Gram block is close to its diagonal.
THICK = 8
# Whole covariances may take so many multiply-adds for a pass, at any leverage.
LITTLE_WORK = 5e7
# From this leverage on they are worth more, and every sweep is over-relaxed.
SCARCE = 0.35
# Weakly linked groups couple the factors about as this leverage would.
WEAK_COUPLING = 0.9
# Under normal noise, the worst hundredth of thin rows holds half this fraction of the misfit.
STUCK = 0.15
# A column with this many entries gains next to nothing from having one parameter fixed.
WELL_KNOWN = 1000
# The fit may use up at most this fraction of the entries, so that the noise can be estimated.
MOST_LEVERAGE = 0.95
# A component whose means hold less than this fraction of its second moment has collapsed.
COLLAPSED = 0.01
# A new component's prior gets this many times the least variance that can be told from noise.
PRIOR_INFLATION = 4.0

# Stages

# A stage ends when half a sweep lowers the logarithm of the squared residual by less than this,
# times (1 − leverage)²: the residual is then mostly noise, and the variances are out of date.
LEAST_GAIN = 0.4
# Or by less than this fraction of its best gain: the blocks are then out of date.
STALE = 0.4
# In the over-relaxation, this power of the leverage stands for that of the thinnest rows.
THINNEST = 0.7
# More over-relaxation than this makes the variances oscillate.
MOST_RELAXATION = 1.6
# Steps of conjugate gradients within a row, where whole blocks cost too much.
ROW_STEPS = 2
# A sweep that changes σ² by less than this fraction has got what it can from the present rank.
SETTLED = 0.025
# One that changes it by less than this has converged.
CONVERGED = 0.003
# So has a run in which σ² falls by less than a tenth over this many stages.
PATIENCE = 10

# The rank

# So many components are sought at first; with spare ones they fill two cache lines.
FIRST_GROWTH = 8
# Towards a rank that was given, up to so many.
GIVEN_GROWTH = 32
# After a batch of which all stood above the noise, this many times the rank.
GROWTH = 3
# A component with less than this fraction of the variance of another in its batch is a spare one.
SPARE = 1e-4
# Widths of the Tracy-Widom law; the largest singular value of noise passes it once in a hundred.
MARGIN = 2.0
# A component at the edge keeps this fraction, from which the fit can let it grow or collapse.
LEAST_SIGNAL = 0.2
# A larger model must lower the expected error by this fraction.
WORTHWHILE = 0.01
# What noise alone may gain from a component, as a fraction of its parameters per entry.
CHANCE = 0.5

# The likelihood

# Up to this leverage, residuals tell a row's noise.
LOW_LEVERAGE = 0.3
# Up to this one they tell that of a column, which has more entries.
COLUMN_LEVERAGE = 0.6
# Rows or columns get a noise of their own if its relative variance among them is above this.
HETEROSCEDASTIC = 0.1
# Under a prior worth fewer entries than this, a few rows' noise collapses to zero.
LEAST_FREEDOM = 4.0
# The greatest precision. Without one, a fit could discount some rows' misfit and pass for exact.
PRECISE = 1e4
# They get it during growth if that variance is above the first number, times 1 plus the second
# times the rows'.
NOISY_COLUMNS, ROWS_TO_COLUMNS = 0.4, 4.0
# Weights start with a cap of this many times their median, which rises by this factor at a time.
WEIGHT_RATIO = 10.0
# In standard deviations: Student's t with 4 degrees of freedom passes this once in 10,000.
GROSS = 15.0
# Frequent errors disturb the fit, and so stand out less. They show in that those beyond this hold
# most of the squared residual; those of the same t distribution hold a fifth.
LARGE = 4.0
# Outliers are sought again once σ² has fallen to this fraction.
REVIEW = 0.6
# No real value is this far from the others of a tight fit.
ABSURD = 100.0
# A column's largest deviations stand apart if they are this many times the next.
GAP = 3.0

# Prior means

# The pattern's singular vectors in the regression; more gain under a thousandth.
PATTERN_RANK = 64
# The most regressors from features, whose cost is cubic.
MOST_FEATURES = 128
# Up to this many columns of a table of features, each has a ridge of its own.
MOST_FIELDS = 12
# The counts of ratings vary at least this many times as much as random ones.
UNEVEN = 4.0
# A fit to ratings leaves at least this fraction of the variance.
NOISY = 0.25
# The pattern is used if it raises the evidence's logarithm by this much.
EVIDENCE = 20.0
# Ratings get so many components at once.
BATCH = 12
# Those take so many stages to form, and as many to adapt to the rows' noise.
BATCH_STAGES = 6
# A component that begins as the pattern's may differ from it by this fraction of its variance.
PATTERN_DOUBT = 0.3
# All of them together may explain this fraction of the residual.
PATTERN_SIGNAL = 0.4

# Weakly linked groups of entries

# The pattern's second singular value from which groups count as weakly linked. A random pattern
# with 6 entries in a row has 0.56.
WEAK_LINK = 0.65
# A group lacks a component if it holds less than this fraction of what its size would give it.
LOCAL = 0.1
# A smaller model is as good if its expected error is at most this fraction higher.
AS_GOOD = 0.05
# Where a fit leaves more than this fraction of the variance, noise outweighs what weak links add.
INFORMATIVE = 0.4
# The covariances understate the error if a draw's variance is this many times theirs.
UNDERSTATED = 1.1
# A cell is barely determined if it keeps this fraction of the variance of one in an empty row.
UNDETERMINED = 0.1
# Draws of the posterior, which give a standard deviation to within a fifth.
SAMPLES = 12

# Warnings

# A completion is of use if its expected error is below this fraction of the column means'.
USEFUL = 0.9
# From this leverage on, rows without spare entries also depend on each other through longer chains.
CHAINED = 0.8
# A matrix is sparse if it has less than this fraction of its cells.
SPARSE = 0.25
# In a sparse matrix with fewer entries than this in an average row and in an average column, a fit
# finds patterns by chance, and its expected error is too hopeful to show that.
THIN = 12
