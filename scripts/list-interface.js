// Prints all that a program can use of a built checkout, as JSON: the facts about each command, route and class.
// A fact that begins with "requires" is a demand on the caller. Every other is something that the caller may rely on.
// Usage: node scripts/list-interface.js CHECKOUT
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { listCommands } from './release/commands.js';
import { listLibrary } from './release/library.js';
import { programsOf } from './release/programs.js';
import { listRoutes } from './release/routes.js';
import { listSettings, listVariables } from './release/settings.js';

function listMetrics(text) {
  const types = [...text.matchAll(/^# TYPE (\w+) (\w+)/gm)].map(([, name, type]) => `${name}:${type}`);
  const labels = [...text.matchAll(/^(\w+)\{(.*)\}/gm)].flatMap(([, name, pairs]) =>
    pairs.match(/\w+(?==")/g).map((label) => `${name}{${label}}`),
  );
  return [['metrics', [...types, ...labels]]];
}

async function listServer({ run, serving }) {
  await run('kbmapi init --dir server');
  return serving('http', {}, async (url) => {
    const get = async (path) => (await fetch(`${url}${path}`)).text();
    // Labels show only once a request has been counted.
    await get('/pivtokens');
    return [...listRoutes(JSON.parse(await get('/openapi.json'))), ...listMetrics(await get('/metrics'))];
  });
}

if (process.argv.length !== 3) {
  console.error('Usage: node scripts/list-interface.js CHECKOUT');
  process.exit(2);
}
const checkout = resolve(process.argv[2]);
const folder = mkdtempSync(join(tmpdir(), 'kbm-interface-'));
try {
  const programs = programsOf(checkout, folder);
  // Each runs to its end, so that a failure of one leaves no other's server behind.
  const parts = await Promise.allSettled([
    ...programs.names.map((name) => listCommands(programs.run, name)),
    listSettings(programs.run, folder),
    listVariables(checkout),
    listServer(programs),
    listLibrary(checkout),
  ]);
  const failure = parts.find(({ status }) => status === 'rejected');
  if (failure) throw failure.reason;
  const lines = parts
    .flatMap(({ value }) => value)
    .map(([subject, facts]) => `${JSON.stringify(subject)}: ${JSON.stringify([...new Set(facts)].sort())}`);
  console.log(`{\n${lines.join(',\n')}\n}`);
} finally {
  rmSync(folder, { recursive: true });
}
