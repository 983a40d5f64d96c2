# Stands in for a compiled program: Wright-Fisher drift at 20 loci.
# Reads "key value" lines from its input file, and prints a header and its statistics.
{ setting[$1] = $2 }
END {
    srand(seed)
    size = setting["copies"]
    for (locus = 0; locus < 20; locus++) {
        p = 0.5
        for (generation = 0; generation < setting["generations"]; generation++) {
            count = 0
            for (copy = 0; copy < size; copy++) count += rand() < p
            p = count / size
        }
        heterozygosity += 2 * p * (1 - p) / 20
        fixed += (p == 0 || p == 1)
    }
    print "heterozygosity fixed_loci"
    print heterozygosity, fixed
}
