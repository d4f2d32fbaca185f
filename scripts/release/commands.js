// The commands, arguments and flags of an executable, read from its --help.

/** The entries under the headings that match, each on one line. A wrapped line is indented further than a new entry. */
function entriesUnder(help, heading) {
  return help
    .split('\n\n')
    .filter((section) => heading.test(section.split('\n')[0]))
    .flatMap((section) => section.split(/\n(?= {2,6}\S)/).slice(1))
    .map((entry) => entry.trim().replace(/\n +/g, '  '));
}

const listed = (label, entry) =>
  new RegExp(`\\[${label}:([^\\]]*)\\]`).exec(entry)?.[1].match(/[^\s",]+/g) ?? [];

const choicesOf = (name, entry) => listed('choices', entry).map((choice) => `${name}=${choice}`);

function flagFacts(entry) {
  const names = /^-[\w-]+(, -[\w-]+)*/.exec(entry)?.[0].split(', ');
  if (!names) return [];
  const main = names.find((name) => name.startsWith('--')) ?? names[0];
  return [
    ...names.map((name) => (entry.includes('[boolean]') ? name : `${name} VALUE`)),
    ...(entry.includes('[array]') ? [`${main} repeats`] : []),
    ...(entry.includes('[required]') ? [`requires ${main}`] : []),
    ...choicesOf(main, entry),
  ];
}

/** Callers go by an argument's place, so its name is free to change. */
function argumentFacts(usage, help) {
  const described = entriesUnder(help, /^Positionals:$/);
  return [...usage.matchAll(/([<[])([\w-]+)(\.\.)?[>\]]/g)].flatMap(([, bracket, word, dots], index) => {
    const name = `argument ${index + 1}`;
    return [
      name,
      ...(dots ? [`${name} repeats`] : []),
      ...(bracket === '<' ? [`requires ${name}`] : []),
      ...choicesOf(name, described.find((entry) => entry.startsWith(`${word} `)) ?? ''),
    ];
  });
}

function subcommandsOf(command, help) {
  return entriesUnder(help, /^Commands:$/).flatMap((entry) => {
    const [usage] = entry.split('  ');
    const name = /^ ([\w-]+)/.exec(usage.slice(command.length))?.[1];
    return name ? { name, usage, aliases: listed('aliases', entry) } : [];
  });
}

/** `[subject, facts]` for `command` and every command below it. */
export async function listCommands(run, command, usage = '') {
  const help = await run(`${command} --help`);
  const subcommands = subcommandsOf(command, help);
  const facts = [
    ...subcommands.flatMap(({ name, aliases }) => [name, ...aliases.map((alias) => `${alias} for ${name}`)]),
    ...argumentFacts(usage, help),
    ...entriesUnder(help, /^(?!Commands|Positionals|Examples).*:$/).flatMap(flagFacts),
  ];
  const below = [];
  // yargs' own command has no help of its own.
  for (const { name, usage } of subcommands.filter(({ name }) => name !== 'completion'))
    below.push(...(await listCommands(run, `${command} ${name}`, usage)));
  return [[command, facts], ...below];
}
