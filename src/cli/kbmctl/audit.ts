import { KbmError } from '../../common/errors.js';
import { plural } from '../../common/text.js';
import { normalizeGuid, normalizeUuid } from '../../protocol/identifiers.js';
import { print, printJson } from '../shared/output.js';
import { jsonOption } from '../shared/run.js';
import { command, countArgument, timeArgument } from './command.js';
import { connect } from './connection.js';
import { listOptions, printList } from './listing.js';

async function take<T>(items: AsyncIterable<T>, count: number): Promise<T[]> {
  const taken: T[] = [];
  for await (const item of items) if (taken.push(item) === count) break;
  return taken;
}

/** The trail holds GUIDs in upper case and UUIDs in lower. */
const asRecorded = (subject: string) =>
  (subject.includes('-') ? normalizeUuid(subject) : normalizeGuid(subject)) ?? subject;

const list = command({
  usage: 'list',
  aliases: ['ls'],
  describe: 'List who did what, when and from where, oldest first',
  example: 'audit list --action pin.release --since 2h',
  options: (parser) =>
    listOptions(parser).options({
      actor: { type: 'string', describe: 'Such as card:GUID or operator:NAME' },
      action: { type: 'string', describe: 'Such as card.create, pin.release or credential.refuse' },
      subject: { type: 'string', describe: "A card's GUID, a configuration's UUID or an operator's name" },
      since: timeArgument('From this time, date or age'),
      until: timeArgument('Up to this time, date or age'),
      last: { ...countArgument('Only the newest so many'), alias: 'n' },
    }),
  async run(argv) {
    const { actor, action, since, until, last } = argv;
    const subject = argv.subject && asRecorded(argv.subject);
    const client = await connect(argv, 'operator');
    const records = client.listAuditRecords({
      actor,
      action,
      subject,
      since,
      until,
      order: last ? 'newest' : 'oldest',
    });
    await printList(
      last ? (await take(records, last)).reverse() : records,
      {
        columns: ['sequence', 'time', 'actor', 'address', 'action', 'subject'],
        long: ['request_id', 'detail'],
        others: ['hash'],
      },
      argv,
    );
  },
});

const verify = command({
  usage: 'verify',
  describe: 'Check that no record has been edited or removed',
  example: 'audit verify --anchor "$(cat last-anchor)"',
  options: (parser) =>
    parser.options({
      anchor: {
        type: 'string',
        describe: 'What an earlier check printed, to find a trail that was rolled back since',
      },
      json: jsonOption,
    }),
  async run(argv) {
    const client = await connect(argv, 'operator');
    const verdict = await client.verifyAudit({ anchor: argv.anchor?.trim() });
    if (argv.json) printJson(verdict, 0);
    if (!verdict.ok) {
      const where = verdict.problem
        ? ` at record ${verdict.problem.sequence}: ${verdict.problem.message}`
        : '';
      throw new KbmError('AuditBroken', `the audit trail is broken${where}`, {
        hint: 'Keep a copy of the database as it is, and compare it with a backup.',
      });
    }
    if (argv.json) return;
    print(`The audit trail is intact: ${plural(verdict.records, 'record')}.`);
    if (verdict.anchor) print(`Anchor: ${verdict.anchor}`);
  },
});

export const auditCommands = [list, verify];
