import type { KbmapiClient } from '../../client/client.js';
import { hasCode, KbmError, UsageError } from '../../common/errors.js';
import { enrolmentUri } from '../../protocol/totp.js';
import { operatorArgument } from '../shared/operator-arguments.js';
import { print, printJson, printOutcome, tell } from '../shared/output.js';
import { confirm } from '../shared/prompt.js';
import { jsonOption } from '../shared/run.js';
import { askCode, askNewCode } from './code.js';
import { command, skipQuestionOption } from './command.js';
import { connect, serverName } from './connection.js';
import { findOperator } from './operator.js';
import { isNewer, lastRecord } from './repeats.js';

const HOW_TO_FINISH =
  'Within 15 minutes, run "kbmctl operator totp --confirm" and give a code from the new entry.';
const QUIET_ZONE_MODULES = 4;

/** The blocks are the light modules, so a terminal is told to draw them white on black whatever its theme. */
async function printQrCode(text: string): Promise<void> {
  const { renderUnicodeCompact } = await import('uqr');
  for (const line of renderUnicodeCompact(text, { ecc: 'M', border: QUIET_ZONE_MODULES }).split('\n'))
    process.stdout.write(process.stdout.isTTY ? `\x1b[97;40m${line}\x1b[0m\n` : `${line}\n`);
}

async function finish(client: KbmapiClient, code: string, json: boolean | undefined): Promise<void> {
  const operator = await client.operators.confirmTotp(code);
  printOutcome(
    json,
    true,
    `${operator.name} is enrolled. That code is used up: the next command needs a new one.`,
    operator,
  );
}

/** Whether an enrolment was begun, and neither confirmed nor removed. */
async function hasBegun(client: KbmapiClient, name: string): Promise<boolean> {
  const offer = await lastRecord(client, 'totp.offer', name);
  return (
    isNewer(offer, await lastRecord(client, 'totp.enrol', name)) &&
    isNewer(offer, await lastRecord(client, 'totp.remove', name))
  );
}

async function confirmNew(client: KbmapiClient, json: boolean | undefined): Promise<void> {
  const self = await client.operators.self();
  if (self.enrolled && !(await hasBegun(client, self.name)))
    printOutcome(json, false, `${self.name} is enrolled already.`, self);
  else await finish(client, await askCode('a code from the new authenticator'), json);
}

async function enrol(client: KbmapiClient, server: string, json: boolean | undefined): Promise<void> {
  const offer = await client.operators.offerTotp();
  // With the server's name, so that an app keeps the entries of two sites apart.
  const uri = enrolmentUri(`${offer.operator}@${server}`, offer.secret);
  if (json) {
    printJson({ ...offer, uri, changed: true }, 0);
    tell(HOW_TO_FINISH);
    return;
  }
  await printQrCode(uri);
  print(`Scan this with an authenticator app, or type in the secret ${offer.secret}`);
  try {
    await finish(client, await askNewCode(), json);
  } catch (error) {
    if (!hasCode(error, 'SecretNeeded', 'BadCode', 'NotAuthorized')) throw error;
    throw new KbmError(error.code, `the new authenticator is not in force: ${error.message}`, {
      hint: HOW_TO_FINISH,
    });
  }
}

async function remove(
  client: KbmapiClient,
  given: string | undefined,
  { yes, json }: { yes?: boolean | undefined; json?: boolean | undefined },
): Promise<void> {
  const name = given ?? (await client.operators.self()).name;
  if ((await findOperator(client, name))?.enrolled === null && !(await hasBegun(client, name))) {
    printOutcome(json, false, `${name} has no authenticator.`, { name });
    return;
  }
  await confirm(`Remove ${name}'s authenticator, and their tokens above the role viewer?`, yes);
  await client.operators.removeTotp(name);
  printOutcome(json, true, `${name} has no authenticator now.`, { name });
}

export const totpCommand = command({
  usage: 'totp [name]',
  describe: 'Enrol an authenticator app for yourself, or replace or remove one',
  example: 'operator totp',
  options: (parser) =>
    parser
      .positional('name', { ...operatorArgument, describe: 'With --remove: whose, if not your own' })
      .options({
        confirm: { type: 'boolean', describe: 'Only give the first code of an enrolment that has begun' },
        remove: { type: 'boolean', conflicts: 'confirm', describe: 'Remove the authenticator' },
        yes: skipQuestionOption,
        json: { ...jsonOption, describe: 'Print the secret as JSON, and leave the first code to --confirm' },
      }),
  async run(argv) {
    const client = await connect(argv, 'operator');
    if (argv.remove) return remove(client, argv.name, argv);
    if (argv.name !== undefined && argv.name !== (await client.operators.self()).name)
      throw new UsageError(
        `only ${argv.name} can enrol an authenticator for ${argv.name}, with their own key`,
      );
    if (argv.confirm) return confirmNew(client, argv.json);
    return enrol(client, await serverName(argv), argv.json);
  },
});
