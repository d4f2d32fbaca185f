import type { KeyObject } from 'node:crypto';
import { existsSync } from 'node:fs';
import { isIPv6 } from 'node:net';
import type { Argv } from 'yargs';
import { readPublicKey } from '../../common/crypto/key-files.js';
import { sshFingerprint } from '../../common/crypto/ssh-key.js';
import type { InitResult } from '../../server/admin/init.js';
import { print, printJson, printTable, tell } from '../shared/output.js';
import { jsonOption } from '../shared/run.js';
import { dirOption, folderOf, system } from './folder.js';
import { becomeOwnerOf, claimForService, DEFAULT_FOLDER } from './owner.js';

/** As a shell takes it. */
const quoted = (word: string) => (/^[\w./:@+-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`);

function tellNextSteps(dir: string, { names, listen, fingerprint }: InitResult): void {
  const name = names.find((each) => !each.startsWith('*')) ?? 'localhost';
  const address = listen.find((each) => each.startsWith('https:'));
  const hasUnit = dir === DEFAULT_FOLDER && existsSync('/run/systemd/system');
  const steps = [['Here:', hasUnit ? 'systemctl enable --now kbmapi' : `kbmapi serve --dir ${quoted(dir)}`]];
  if (address) {
    const url = Object.assign(new URL(address), { hostname: isIPv6(name) ? `[${name}]` : name });
    const server = `${quoted(url.origin)} --ca-fingerprint ${fingerprint}`;
    steps.push(
      ['For the operator:', `kbmctl ca ${server} >ca.pem`],
      ['On each node:', `kbmadm join ${server}`],
    );
  }
  tell('Next:');
  printTable(steps, (line) => tell(`  ${line}`));
}

function describe(dir: string, result: InitResult, givenKey: KeyObject | undefined): void {
  const { changed, database, masterKey, ca, fingerprint, names } = result;
  const operatorKey = givenKey ? sshFingerprint(givenKey) : result.operatorKey;
  if (!changed) print(`Nothing changed: ${dir} is set up already.`);
  printTable([
    ['Database', database],
    ['Master key', masterKey],
    ['CA, for nodes and kbmctl', ca],
    ["CA's fingerprint", fingerprint],
    ...(operatorKey ? [["Operator's key", operatorKey]] : []),
    ['Server names', names.join(', ')],
  ]);
  tell('Keep a copy of the master key away from the backups: no PIN can be read without it.');
  tellNextSteps(dir, result);
}

export function initCommand(parser: Argv): void {
  parser.command(
    'init',
    "Make a server's settings, database, master key and certificates",
    (command) =>
      command
        .options({
          dir: dirOption,
          name: {
            type: 'string',
            array: true,
            requiresArg: true,
            describe: 'A name or address that nodes will use',
          },
          database: {
            type: 'string',
            requiresArg: true,
            describe: 'A postgres:// URL or a SQLite file, by default in the folder [KBMAPI_DATABASE]',
          },
          'operator-key': { type: 'string', requiresArg: true, describe: "The first operator's public key" },
          json: jsonOption,
        })
        .example('$0 init --name kbm.example.com', 'With SQLite and a new operator key')
        .example(
          '$0 init --dir srv --database postgres:///kbm --operator-key id_ed25519.pub',
          'With PostgreSQL',
        ),
    async (argv) => {
      const dir = folderOf(argv);
      const { initServer } = await import('../../server/admin/init.js');
      const operatorKey = argv.operatorKey === undefined ? undefined : await readPublicKey(argv.operatorKey);
      await claimForService(dir);
      await becomeOwnerOf(dir);
      const result = await initServer({
        ...system,
        dir,
        names: argv.name ?? [],
        operatorKey,
        env: process.env,
        flags: { database: argv.database },
      });
      if (argv.json) printJson(result);
      else describe(dir, result, operatorKey);
    },
  );
}
