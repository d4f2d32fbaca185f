import { KbmError, UsageError } from '../../common/errors.js';
import { sameDn } from '../../protocol/attestation-dn.js';
import { normalizeUuid } from '../../protocol/identifiers.js';
import type { SerialRange } from '../../protocol/schemas/serials.js';
import { print, printJson, printOutcome } from '../shared/output.js';
import { confirm } from '../shared/prompt.js';
import { jsonOption } from '../shared/run.js';
import { command, countArgument, notFound, skipQuestionOption } from './command.js';
import { connect } from './connection.js';
import { listOptions, printList } from './listing.js';
import { findIn } from './repeats.js';

const CA_DN = {
  type: 'string',
  alias: 'd',
  requiresArg: true,
  describe: 'The subject of the attestation CA',
} as const;
const START = countArgument('The first serial', 0);
const END = countArgument('The last serial, which is included; the first if left out', 0);
const EXAMPLE = '-d "CN=Yubico PIV Root CA Serial 263751" 20000000 20000999';

const add = command({
  usage: 'add <start> [end]',
  aliases: ['create'],
  describe: 'Allow or deny a range of serials. A denied range beats an allowed one',
  example: `serials add ${EXAMPLE}`,
  options: (parser) =>
    parser
      .positional('start', { ...START, demandOption: true })
      .positional('end', END)
      .options({
        'ca-dn': { ...CA_DN, demandOption: true },
        deny: { type: 'boolean', describe: 'Refuse these cards' },
        comment: { type: 'string', describe: 'A note to keep with the range' },
        json: jsonOption,
      }),
  async run(argv) {
    const { caDn, start, end, deny, comment } = argv;
    if (end !== undefined && end < start) throw new UsageError('the range ends before it starts');
    const client = await connect(argv, 'operator');
    const { range, created } = await client.addSerialRange({
      ca_dn: caDn,
      start,
      end,
      allow: !deny,
      comment,
    });
    if (argv.json) printJson({ ...range, changed: created }, 0);
    else print(`Serial range ${created ? 'created' : 'already exists'} (${range.uuid}).`);
  },
});

const list = command({
  usage: 'list',
  aliases: ['ls'],
  describe: 'List the ranges of serials',
  example: 'serials list -s start',
  options: (parser) => listOptions(parser),
  async run(argv) {
    const client = await connect(argv, 'operator');
    await printList(
      await client.listSerialRanges(),
      { columns: ['uuid', 'start', 'end', 'allow', 'ca_dn'], long: ['created', 'comment'], sort: 'created' },
      argv,
    );
  },
});

function chooser(
  first: string,
  end: number | undefined,
  caDn: string | undefined,
): (range: Pick<SerialRange, 'uuid' | 'ca_dn' | 'serial_range'>) => boolean {
  const uuid = normalizeUuid(first);
  if (uuid && end === undefined) return (range) => range.uuid === uuid;
  if (caDn === undefined) throw new UsageError('name the range by its UUID, or by -d CA_DN START [END]');
  const start = START.coerce(first);
  return (range) => sameDn(range.ca_dn, caDn) && range.serial_range === `[${start}, ${end ?? start}]`;
}

const remove = command({
  usage: 'delete <range> [end]',
  aliases: ['remove', 'rm', 'del'],
  describe: 'Delete a range of serials. Cards that are registered stay so',
  example: `serials delete ${EXAMPLE}`,
  options: (parser) =>
    parser
      .positional('range', {
        type: 'string',
        demandOption: true,
        describe: "The range's UUID, or with -d its first serial",
      })
      .positional('end', END)
      .options({ 'ca-dn': CA_DN, yes: skipQuestionOption, json: jsonOption }),
  async run(argv) {
    const isChosen = chooser(argv.range, argv.end, argv.caDn);
    const client = await connect(argv, 'operator');
    const [range, other] = (await client.listSerialRanges()).filter(isChosen);
    if (!range) {
      const deletions = client.listAuditRecords({ action: 'serials.delete', order: 'newest' });
      const { subject } =
        (await findIn(deletions, ({ subject: uuid = '', detail }) =>
          isChosen({ uuid, ca_dn: String(detail.ca_dn), serial_range: String(detail.serial_range) }),
        )) ?? notFound('serial range', 'serials list');
      printOutcome(argv.json, false, 'that range was deleted already.', { uuid: subject });
      return;
    }
    if (other) {
      throw new KbmError('SeveralRanges', 'more than one range has those serials', {
        hint: `Name one by its UUID: ${range.uuid} or ${other.uuid}.`,
      });
    }
    await confirm(
      `Delete the ${range.allow ? 'allowed' : 'denied'} range ${range.serial_range} of ${range.ca_dn}?`,
      argv.yes,
    );
    await client.deleteSerialRange(range.uuid);
    printOutcome(argv.json, true, 'Serial range successfully deleted.', { uuid: range.uuid });
  },
});

export const serialsCommands = [add, list, remove];
