# Draws an SVG chart with a group of bars for each job. Each group has a scale of its own.
#
#   awk -v title=TITLE -f chart.awk BARS
#
# A line of BARS has, between tabs: the job, the bar's label, its role, the figure as text, and the
# median, lowest and highest value. The lines of one job are together.
BEGIN {
    FS = "\t"
    MARGIN = 16
    LABEL_WIDTH = 250
    BAR_WIDTH = 380
    FIGURE_WIDTH = 70
    ROW_HEIGHT = 19
    WIDTH = 2 * MARGIN + LABEL_WIDTH + BAR_WIDTH + FIGURE_WIDTH

    # The colours stay distinct under the common kinds of colour blindness.
    colour["ours"] = "#0072b2"
    colour["uncached"] = "#8c8c8c"
    colour["peer"] = "#e69f00"
    colour["reference"] = "#d4d4d4"
}

{
    line[NR] = $0
    if ($7 > scale[$1])
        scale[$1] = $7
    if ($6 != $7)
        has_ranges = 1
}

function draw_text(x, y, text, attributes) {
    gsub(/&/, "\\&amp;", text)
    gsub(/</, "\\&lt;", text)
    body = body sprintf("<text x=\"%d\" y=\"%d\"%s>%s</text>\n", x, y, attributes, text)
}

function draw_box(x, y, width, height, fill) {
    body = body sprintf("<rect x=\"%.1f\" y=\"%.1f\" width=\"%.1f\" height=\"%d\" fill=\"%s\"/>\n",
        x, y, width, height, fill)
}

# Draws the current line.
function draw_bar(x, y,    pixels) {
    pixels = BAR_WIDTH / scale[$1]
    draw_text(x - 8, y + 12, $2, " text-anchor=\"end\"")
    draw_box(x, y, $5 * pixels < 1 ? 1 : $5 * pixels, 15, colour[$3])
    if ($6 != $7)
        draw_box(x + $6 * pixels, y + 7, ($7 - $6) * pixels, 1, "#000")
    draw_text(x + $7 * pixels + 6, y + 12, $4, $3 == "ours" ? " font-weight=\"bold\"" : "")
}

END {
    draw_text(MARGIN, 28, title, " font-size=\"17\" font-weight=\"bold\"")
    draw_text(MARGIN, 47, "Longer is faster, and each job has its own scale." \
        (has_ranges ? " A line spans the rounds." : ""), " fill=\"#555\"")
    y = 52
    for (i = 1; i <= NR; i++) {
        $0 = line[i]
        if ($1 != job) {
            job = $1
            draw_text(MARGIN, y + 22, job, " font-weight=\"bold\"")
            y += 30
        }
        draw_bar(MARGIN + LABEL_WIDTH, y)
        y += ROW_HEIGHT
    }
    y += MARGIN
    printf "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"%d\" height=\"%d\" ", WIDTH, y
    printf "viewBox=\"0 0 %d %d\" font-family=\"sans-serif\" font-size=\"13\" ", WIDTH, y
    print "fill=\"#1a1a1a\" role=\"img\">"
    print "<title>" title "</title>"
    print "<rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>"
    print body "</svg>"
}
