// Usage: node read-help.js NAME MODULE. Prints, as JSON, the help of a command and all its subcommands, and its
// completion scripts. MODULE is the compiled main.ts, which is run again for each: a process each would take a minute.
import { pathToFileURL } from 'node:url';
import yargs from 'yargs';

const [name, module] = process.argv.slice(2);
process.env.YARGS_DISABLE_WRAP = '1';
process.stdout.setMaxListeners(0);

async function printedBy(action) {
  const lines = [];
  console.log = (line) => lines.push(line);
  await action();
  if (lines.length === 0 || process.exitCode) throw new Error(`${process.argv.slice(2).join(' ')} failed`);
  return `${lines.join('\n').trim()}\n`;
}

async function helpOf(words) {
  process.argv.splice(2, Infinity, ...words, '--help');
  const text = await printedBy(() => import(`${pathToFileURL(module)}?${words.join('/')}`));
  const command = [name, ...words].join(' ');
  const list = /^Commands:\n(.+\n)+/m.exec(text)?.[0] ?? '';
  const subcommands = [];
  for (const [, word] of list.matchAll(new RegExp(`^  ${command} (\\w\\S*)`, 'gm')))
    if (word !== 'completion') subcommands.push(await helpOf([...words, word]));
  return { command, text, subcommands };
}

function completionFor(shell) {
  process.env.SHELL = shell;
  delete process.env.ZSH_NAME;
  return printedBy(() => yargs([]).scriptName(name).showCompletionScript());
}

const [help, bash, zsh] = [await helpOf([]), await completionFor('bash'), await completionFor('zsh')];
process.stdout.write(JSON.stringify({ help, bash, zsh }));
