"""The HTML report: one file that needs no other file and no network.

A `Digest` and the runs' artifacts go in, and the page comes out. Start at `writer.write_page`.

The modules, in reading order:

- `writer`: gathers the pieces and renders the template.
- `cards`: the card of each qubit and edge, with its values, curves and error budget.
- `plots`: the small SVG plots on the cards.
- `chip_map`: the map of a chip.
- `evidence`: chooses the runs' artifacts, and embeds the large figures of `plotting`.
- `provenance`: where the results come from.

The templates ``page.html.jinja`` and ``parts.html.jinja`` write all content, and escape it. The
script ``page.js`` only opens cards and sorts and filters tables, so it never writes a user's text
into the page.
"""
