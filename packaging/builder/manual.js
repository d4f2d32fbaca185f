// Turns a command's help, as read-help.js gives it, into a manual page.

const escape = (text) =>
  text
    .replaceAll('\\', '\\e')
    .replaceAll('-', '\\-')
    .replaceAll("'", '\\(aq')
    .replaceAll('`', '\\(ga')
    .replace(/^\./gm, '\\&.')
    .replace(
      /[^\0-\x7f]/gu,
      (letter) => `\\[u${letter.codePointAt(0).toString(16).toUpperCase().padStart(4, '0')}]`,
    );

/** Help is paragraphs, and lists of two columns under a heading. Gives those and the usage line. */
function parse({ command, text }) {
  const blocks = text.trim().split(/\n{2,}/);
  const usage = blocks.find((block) => block.startsWith(command) && !/[.\n]$/.test(block)) ?? command;
  const parts = blocks
    .filter((block) => block !== usage)
    .map((block) => {
      const [heading, ...lines] = block.split('\n');
      if (!/^[A-Z][\w ]*:$/.test(heading)) return { paragraph: block };
      return { heading: heading.slice(0, -1), rows: lines.map((line) => line.trim().split(/ {2,}/)) };
    });
  return { usage, parts };
}

const rowsOf = ({ parts }) => parts.flatMap(({ rows = [] }) => rows.map(String));
const paragraphsOf = ({ parts }) => parts.flatMap(({ paragraph }) => paragraph ?? []);
const formatParagraph = (text) => `.PP\n${escape(text)}`;
const formatRow = ([term, ...rest]) => `.TP\n\\fB${escape(term)}\\fR\n${escape(rest.join(' ')) || '\\&'}`;

/** Leaves out the options that the whole command has, which are given once. */
function formatSubcommand(help, globalRows) {
  const { usage, parts } = parse(help);
  const body = parts.flatMap(({ paragraph, heading, rows }) => {
    if (paragraph) return formatParagraph(paragraph);
    const own = heading === 'Commands' ? [] : rows.filter((row) => !globalRows.includes(String(row)));
    return own.length === 0 ? [] : [`.PP\n${heading}:`, '.RS', ...own.map(formatRow), '.RE'];
  });
  return [
    `.SS "${escape(usage)}"`,
    ...body,
    ...help.subcommands.flatMap((sub) => formatSubcommand(sub, globalRows)),
  ];
}

export function manualPage(help, { version, date, others }) {
  const page = parse(help);
  const [summary] = paragraphsOf(page)[0].split(/\.(?:\s|$)/);
  const lines = [
    `.TH ${escape(help.command.toUpperCase())} 1 ${date.toISOString().slice(0, 10)} "kbm ${version}" "kbm"`,
    '.ad l\n.nh',
    `.SH NAME\n${help.command} \\- ${escape(summary.replace(/^./, (letter) => letter.toLowerCase()))}`,
    `.SH SYNOPSIS\n${escape(page.usage)}`,
    '.SH DESCRIPTION',
    ...paragraphsOf(page).map(formatParagraph),
    ...page.parts.flatMap(({ heading, rows }) =>
      rows ? [`.SH ${heading.toUpperCase()}`, ...rows.map(formatRow)] : [],
    ),
    ...(help.subcommands.length > 0 ? ['.SH THE COMMANDS IN FULL'] : []),
    ...help.subcommands.flatMap((subcommand) => formatSubcommand(subcommand, rowsOf(page))),
    '.SH EXIT STATUS\n0 for success, 1 for failure and 2 for wrong usage.',
    `.SH SEE ALSO\n${others.map((name) => `\\fB${escape(name)}\\fR(1)`).join(', ')}`,
    formatParagraph('The manual is in /usr/share/doc/kbm-common/manual.'),
  ];
  return `${lines.join('\n')}\n`;
}
