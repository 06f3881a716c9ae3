# Turns samples.tsv into one row for each section, job, contender and metric, in their first order.
# The last column has the samples in the order of the rounds, separated by commas.
BEGIN {
    FS = OFS = "\t"
    OFMT = "%.3f"
}

NR > 1 {
    key = $1 OFS $2 OFS $3 OFS $4
    if (!(key in count))
        keys[++key_count] = key
    for (i = ++count[key]; i > 1 && sorted[key, i - 1] > $6 + 0; i--)
        sorted[key, i] = sorted[key, i - 1]
    sorted[key, i] = $6 + 0
    rounds[key] = rounds[key] (count[key] > 1 ? "," : "") $6
}

END {
    print "section", "job", "contender", "metric", "median", "lowest", "highest", "rounds"
    for (i = 1; i <= key_count; i++) {
        key = keys[i]
        n = count[key]
        median = (sorted[key, int((n + 1) / 2)] + sorted[key, int(n / 2) + 1]) / 2
        print key, median, sorted[key, 1], sorted[key, n], rounds[key]
    }
}
