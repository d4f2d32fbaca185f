import { UsageError } from '../../common/errors.js';
import { settingTypes } from '../../common/settings.js';
import { print, printJson, printOutcome, tell } from '../shared/output.js';
import { confirm } from '../shared/prompt.js';
import { jsonOption } from '../shared/run.js';
import { warnOfBareSeconds } from '../shared/slips.js';
import { type Command, command, REMOVE_ALIASES, skipQuestionOption, uuidArgument } from './command.js';
import { connect } from './connection.js';
import { listOptions, printList } from './listing.js';
import { roleOption } from './operator.js';
import { lastRecord } from './repeats.js';

const CREATE_EXAMPLE = 'operator token create --role viewer --expires 90d --comment monitoring > token';
const MAX_LIFETIME_SECONDS = 365 * 86_400;

function parseLifetime(text: string): number {
  const seconds = Math.floor(settingTypes.duration.parse(warnOfBareSeconds('--expires', text)) ?? 0);
  if (seconds >= 1 && seconds <= MAX_LIFETIME_SECONDS) return seconds;
  throw new UsageError(`"${text}" is not a duration from 1s to 365d, such as 12h or 90d`);
}

const create = command({
  usage: 'create',
  aliases: ['add'],
  describe: 'Make a token of your own, and print it this once',
  example: CREATE_EXAMPLE,
  options: (parser) =>
    parser.options({
      role: roleOption('What it may do, up to your own role (default viewer)'),
      expires: {
        type: 'string',
        coerce: parseLifetime,
        describe: 'How long it lasts, up to 365d (default 30d)',
      },
      comment: { type: 'string', describe: 'What it is for' },
      json: jsonOption,
    }),
  async run(argv) {
    const client = await connect(argv, 'operator');
    const made = await client.operators.createToken({
      role: argv.role,
      lifetime: argv.expires,
      comment: argv.comment,
    });
    if (argv.json) printJson({ ...made, changed: true }, 0);
    else print(made.token);
    tell(`The token ${made.uuid} has the role ${made.role} until ${made.expires}.`);
    tell('It is not shown again. A script gives it to kbmctl with KBMAPI_TOKEN or --token-file.');
  },
});

const list = command({
  usage: 'list',
  aliases: ['ls'],
  describe: "List your tokens or, as an admin, everybody's",
  example: 'operator token list',
  options: (parser) => listOptions(parser),
  async run(argv) {
    const client = await connect(argv, 'operator');
    await printList(
      client.operators.listTokens(),
      {
        columns: ['uuid', 'operator', 'role', 'expires', 'expired', 'comment'],
        long: ['created', 'made_with'],
        sort: 'created',
      },
      argv,
    );
  },
});

const revoke = command({
  usage: 'revoke <uuid>',
  aliases: ['remove', ...REMOVE_ALIASES],
  describe: 'End a token at once, on all servers',
  example: 'operator token revoke 0b0c3f0e-5d0a-4a53-9c1e-7f6a2d8b4e19',
  options: (parser) =>
    parser
      .positional('uuid', { ...uuidArgument("The token's UUID"), demandOption: true })
      .options({ yes: skipQuestionOption, json: jsonOption }),
  async run(argv) {
    const client = await connect(argv, 'operator');
    const { uuid, json } = argv;
    if (await lastRecord(client, 'operator-token.revoke', undefined, (detail) => detail.uuid === uuid)) {
      printOutcome(json, false, `the token ${uuid} was revoked already.`, { uuid });
      return;
    }
    await confirm(`Revoke the token ${uuid}?`, argv.yes);
    await client.operators.revokeToken(uuid);
    printOutcome(json, true, `Revoked the token ${uuid}.`, { uuid });
  },
});

export const tokenCommand: Command = (group, entered) => {
  group.command(['token', 'tokens'], 'Make, list and revoke expiring tokens for scripts', (tokens) => {
    entered('token');
    for (const add of [create, list, revoke]) add(tokens, (usage) => entered(`token ${usage}`));
    return tokens.example(`$0 ${CREATE_EXAMPLE}`, '').demandCommand(1, 'name a command');
  });
};
