import { ApiError } from '../../client/errors.js';
import { KbmError, messageOf } from '../../common/errors.js';
import { tell } from '../shared/output.js';
import { runProgram } from '../shared/run.js';
import { attestationCommands } from './attestation.js';
import { auditCommands } from './audit.js';
import { caCommand } from './ca.js';
import { aheadCommand } from './nodes-ahead.js';
import { operatorCommands } from './operator.js';
import { tokenCommand } from './operator-token.js';
import { totpCommand } from './operator-totp.js';
import { pivtokenCommands } from './pivtoken.js';
import { recoveryCommands } from './recovery.js';
import { policyCommand, requestCommands } from './release.js';
import { serialsCommands } from './serials.js';
import { transitionCommands } from './transitions.js';
import { vouchCommands } from './vouches.js';

const GROUPS = [
  {
    name: 'pivtoken',
    aliases: ['piv', 'pivtokens'],
    describe: 'Cards and their history',
    commands: [...pivtokenCommands, policyCommand, ...vouchCommands],
    example: 'list',
  },
  {
    name: 'recovery',
    describe: 'Recovery configurations',
    commands: [...recoveryCommands, ...transitionCommands, aheadCommand],
    example: 'add holders.tpl',
  },
  {
    name: 'request',
    aliases: ['requests'],
    describe: 'Nodes that wait for approval',
    commands: requestCommands,
    example: 'list',
  },
  { name: 'serials', describe: 'Which cards may register', commands: serialsCommands, example: 'list' },
  {
    name: 'operator',
    aliases: ['operators'],
    describe: 'Operators, their authenticators and their tokens',
    commands: [...operatorCommands, totpCommand, tokenCommand],
    example: 'list',
  },
  { name: 'audit', describe: 'The audit trail', commands: auditCommands, example: 'list --last 20' },
  {
    name: 'attestation',
    describe: 'Attestation certificates',
    commands: attestationCommands,
    example: 'verify 9a.pem f9.pem --attestation-ca cas.pem',
  },
];

const GLOBAL_OPTIONS = {
  url: {
    type: 'string',
    array: true,
    requiresArg: true,
    describe: 'The server; may be repeated [KBMAPI_URL]',
  },
  ca: { type: 'string', describe: "The CA of the server's certificate [KBMAPI_CA]" },
  identity: {
    type: 'string',
    alias: 'i',
    describe: "An operator's private key, or the .pub or fingerprint of one in ssh-agent [KBMAPI_IDENTITY]",
  },
  'token-file': {
    type: 'string',
    nargs: 1,
    conflicts: 'identity',
    describe: "A file with an operator's token, in place of a key [KBMAPI_TOKEN holds the token itself]",
  },
  config: { type: 'string', describe: 'A JSON file with url, ca and identity [KBMCTL_CONFIG]' },
  verbose: { type: 'boolean', alias: 'v', describe: 'Show each request on standard error' },
} as const;

/** The usage of the command that is running, as far as it is known. */
let running = 'kbmctl';

/** yargs says only how many arguments it got. */
function nameMissingArgument(message: string): string {
  const given = /^Not enough non-option arguments: got (\d+)/.exec(message)?.[1];
  const missing = running.match(/(?<=<)\w+/g)?.[Number(given)];
  return missing ? `missing ${missing.toUpperCase()} argument` : message;
}

/** In the original's format, which scripts may match. */
function report(error: unknown): void {
  const known = error instanceof KbmError ? error : undefined;
  const name = running.replace(/ [<[].*/, '');
  tell(`${name}: error${known ? ` (${known.code})` : ''}: ${nameMissingArgument(messageOf(error))}`);
  if (known?.hint) tell(known.hint);
  else if (error instanceof ApiError && error.status === 401)
    tell("Give an operator's key with --identity, such as operator.key in the server's folder.");
}

// The original takes `-s -created`, where yargs would see a run of flags.
const sortAt = process.argv.findIndex(
  (word, at, all) => /^(-[Hlj]*s|--sort)$/.test(word) && /^-\w{2}/.test(all[at + 1] ?? ''),
);
if (sortAt >= 0) process.argv.splice(sortAt, 2, process.argv.slice(sortAt, sortAt + 2).join('='));

await runProgram(
  'kbmctl',
  (bare) => {
    const parser = bare
      .usage('$0 <command>\n\nAdminister a KBMAPI server.')
      .options(GLOBAL_OPTIONS)
      .group([...Object.keys(GLOBAL_OPTIONS), 'help', 'version'], 'Global options:')
      .example('$0 --url https://kbmapi.example.com --ca ca.pem pivtoken list', '')
      .demandCommand(1, 'name a command');
    for (const { name, aliases = [], describe, commands, example } of GROUPS) {
      parser.command([name, ...aliases], describe, (group) => {
        running = `kbmctl ${name}`;
        for (const add of commands) add(group, (usage) => (running = `kbmctl ${name} ${usage}`));
        return group.example(`$0 ${name} ${example}`, '').demandCommand(1, 'name a command');
      });
    }
    caCommand(parser, (usage) => (running = `kbmctl ${usage}`));
    return parser;
  },
  report,
);
