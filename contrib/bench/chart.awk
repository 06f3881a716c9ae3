# Draws an SVG bar chart with one panel for each job.
#
#   awk -f chart.awk machine.tsv BARS
#
# A line of BARS has, between tabs: group, panel, unit, label, role, the figure as text, and the
# median, lowest and highest value. The lines of one group, and of one panel, are together.
BEGIN {
    FS = "\t"
    MARGIN = 20
    COLUMNS = 2
    PANEL_WIDTH = 460
    LABEL_WIDTH = 165
    BAR_WIDTH = 220
    ROW_HEIGHT = 18
    WIDTH = 2 * MARGIN + COLUMNS * PANEL_WIDTH

    # The colours stay distinct under the common kinds of colour blindness.
    define_role("blkcache", "#0072b2", "blkcache")
    define_role("variant", "#8ec9ee", "blkcache without polling")
    define_role("baseline", "#4d4d4d", "baseline of the targets")
    define_role("peer", "#e69f00", "peers")
    define_role("bare", "#c4c4c4", "bare image, no FUSE")
}

FILENAME == ARGV[1] {
    machine[$1] = $2
    next
}

{
    if ($1 != group[panels] || $2 != title[panels]) {
        group[++panels] = $1
        title[panels] = $2
        unit[panels] = $3
    }
    bar[panels, ++bars[panels]] = $0
    # The page cache is so much faster that, drawn to scale, it would flatten all the rest.
    if ($5 != "bare" && $9 > scale[panels])
        scale[panels] = $9
    if ($9 > largest[panels])
        largest[panels] = $9
}

function define_role(role, fill, text) {
    roles[++role_count] = role
    colour[role] = fill
    legend[role] = text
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

function draw_legend(y,    i, x) {
    x = MARGIN
    for (i = 1; i <= role_count; i++) {
        draw_box(x, y - 10, 12, 12, colour[roles[i]])
        draw_text(x + 17, y, legend[roles[i]])
        x += 45 + 6.5 * length(legend[roles[i]])
    }
}

function draw_bar(x, y, line, full,    field, end) {
    split(line, field, FS)
    draw_text(x - 6, y + 11, field[4], " text-anchor=\"end\"")
    if (field[7] > full) {
        end = BAR_WIDTH
        draw_box(x, y, end, 14, colour[field[5]])
        draw_box(x + end - 14, y, 3, 14, "#fff")
        draw_box(x + end - 8, y, 3, 14, "#fff")
    } else {
        end = BAR_WIDTH * (field[9] < full ? field[9] : full) / full
        draw_box(x, y, BAR_WIDTH * field[7] / full, 14, colour[field[5]])
        draw_box(x + BAR_WIDTH * field[8] / full, y + 6.5, end - BAR_WIDTH * field[8] / full, 1,
            "#000")
    }
    draw_text(x + end + 5, y + 11, field[6], field[5] == "blkcache" ? " font-weight=\"bold\"" : "")
}

# Returns the y of its lower edge.
function draw_panel(panel, x, y,    i) {
    draw_text(x, y + 14, title[panel] " (" unit[panel] ")", " font-weight=\"bold\"")
    y += 22
    for (i = 1; i <= bars[panel]; i++) {
        draw_bar(x + LABEL_WIDTH, y, bar[panel, i], scale[panel] ? scale[panel] : largest[panel])
        y += ROW_HEIGHT
    }
    return y + 12
}

END {
    draw_text(MARGIN, 32, "blkcache side by side", " font-size=\"20\" font-weight=\"bold\"")
    draw_text(MARGIN, 52, "Longer is faster. A bar is the median, and its line runs from the " \
        "lowest to the highest round. A broken bar is off the scale.")
    draw_text(MARGIN, 68, machine["Processors"] ", " machine["Kernel"] ". Rounds: " \
        machine["Rounds"] ".")
    draw_legend(92)
    bottom = 100
    for (panel = 1; panel <= panels; panel++) {
        if (group[panel] != group[panel - 1]) {
            draw_text(MARGIN, bottom + 24, group[panel], " font-size=\"16\" font-weight=\"bold\"")
            bottom += 34
            column = 0
        }
        if (column == 0)
            top = bottom
        edge = draw_panel(panel, MARGIN + column * PANEL_WIDTH, top)
        if (edge > bottom)
            bottom = edge
        column = (column + 1) % COLUMNS
    }
    if (panels == 0) {
        bottom += 34
        draw_text(MARGIN, bottom - 10, "This run measured none of the jobs that are charted.")
    }
    printf "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"%d\" height=\"%d\" ", WIDTH, bottom
    printf "viewBox=\"0 0 %d %d\" font-family=\"sans-serif\" font-size=\"12\" ", WIDTH, bottom
    print "fill=\"#1a1a1a\" role=\"img\">"
    print "<title>The rates of blkcache, its peers and the bare image</title>"
    print "<rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>"
    print body "</svg>"
}
