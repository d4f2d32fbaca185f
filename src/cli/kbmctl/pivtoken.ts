import type { KbmapiClient } from '../../client/client.js';
import { KbmError } from '../../common/errors.js';
import { inputName, readInput } from '../../common/files.js';
import { isRecord, parseEditedJson } from '../../common/json.js';
import { decodeUnicode, requireLegible } from '../../common/text.js';
import type { CardWithTokens, CreateCardRequest } from '../../protocol/schemas/cards.js';
import { print, printJson, printOutcome } from '../shared/output.js';
import { confirm } from '../shared/prompt.js';
import { fileArgument, jsonOption } from '../shared/run.js';
import {
  command,
  guidArgument,
  notFound,
  REMOVE_ALIASES,
  skipQuestionOption,
  timeArgument,
  uuidArgument,
} from './command.js';
import { connect } from './connection.js';
import { listOptions, printFields, printList } from './listing.js';
import { findIn, isNewer, lastRecord } from './repeats.js';

const GUID = { ...guidArgument("The card's GUID"), demandOption: true } as const;

/** Adds the newest live token with each timestamp, and its configuration. At rest the two are the same token. */
function withConfigurations(card: CardWithTokens) {
  const newest = (stamp: 'activated' | 'staged') =>
    card.recovery_tokens.findLast((token) => token[stamp] && !token.expired);
  const [active_token, staged_token] = [newest('activated'), newest('staged')];
  const [active, staged] = [active_token?.recovery_configuration, staged_token?.recovery_configuration];
  return { ...card, active_token, active, staged_token, staged };
}

const list = command({
  usage: 'list',
  aliases: ['ls'],
  describe: 'List the registered cards',
  example: 'pivtoken list -H -o guid,serial -s serial',
  options: (parser) =>
    listOptions(parser).options({
      'cn-uuid': {
        type: 'string',
        array: true,
        alias: 'c',
        describe: 'Only the card of this node; may be repeated',
      },
      serial: { type: 'string', describe: 'Only the card with this serial' },
    }),
  async run(argv) {
    const cnUuids = argv.cnUuid?.flatMap((each) => each.split(',')).map(uuidArgument('').coerce);
    const client = await connect(argv, 'anyone');
    async function* rows() {
      for await (const card of client.listCards({ cnUuids, serial: argv.serial }))
        yield withConfigurations(card);
    }
    await printList(
      rows(),
      {
        columns: ['guid', 'cn_uuid', 'active', 'staged'],
        long: ['serial', 'model', 'attested', 'created'],
        sort: 'created',
      },
      argv,
    );
  },
});

const get = command({
  usage: 'get <guid>',
  aliases: ['show'],
  describe: "Show a card's public data",
  example: 'pivtoken get 97496DD1C8F053DE7450CD854D9C95B4',
  options: (parser) => parser.positional('guid', GUID).option('json', jsonOption),
  async run(argv) {
    const client = await connect(argv, 'anyone');
    // The list has the card's tokens, which the card's own route leaves out.
    for await (const card of client.listCards({ guid: argv.guid })) {
      const shown = withConfigurations(card);
      if (argv.json) printJson(shown, 0);
      else printFields({ ...card, active: shown.active, staged: shown.staged });
      return;
    }
    notFound('pivtoken', 'pivtoken history');
  },
});

const add = command({
  usage: 'add <file>',
  aliases: ['create'],
  describe: 'Register a card that was provisioned elsewhere',
  example: 'pivtoken add card.json',
  options: (parser) =>
    fileArgument(parser, 'file', 'JSON with guid, cn_uuid, pin and pubkeys; - for standard input').option(
      'json',
      jsonOption,
    ),
  async run(argv) {
    const source = inputName(argv.file);
    const body = parseEditedJson(decodeUnicode(await readInput(argv.file)), source);
    requireLegible(JSON.stringify(body), source);
    if (!isRecord(body)) throw new KbmError('BadJson', `${source} must hold one JSON object`);
    const client = await connect(argv, 'operator');
    // The server checks the fields, and names the ones that are wrong.
    const { card, created } = await client.createCard(body as CreateCardRequest);
    if (argv.json) printJson({ ...card, changed: created }, 0);
    else print(`PIVToken ${created ? 'created' : 'already exists'} (${card.guid}).`);
  },
});

const remove = command({
  usage: 'remove <guid>',
  aliases: REMOVE_ALIASES,
  describe: 'Move a card to the history',
  example: 'pivtoken remove --comment "node retired" 97496DD1C8F053DE7450CD854D9C95B4',
  options: (parser) =>
    parser.positional('guid', GUID).options({
      yes: skipQuestionOption,
      comment: { type: 'string', describe: 'The reason, kept in the history' },
      json: jsonOption,
    }),
  async run(argv) {
    const client = await connect(argv, 'operator');
    const { guid, json } = argv;
    const card = await client.getCard(guid);
    if (!card) {
      const replaced = await lastRecord(client, 'card.replace', guid);
      if (isNewer(await lastRecord(client, 'card.delete', guid), replaced)) {
        printOutcome(json, false, `card ${guid} was removed already.`, { guid });
        return;
      }
      if (!replaced) notFound('pivtoken', 'pivtoken list');
      // Whoever wants the node shut out must not think that it is.
      throw new KbmError(
        'ResourceNotFound',
        `pivtoken not found: it was replaced by ${String(replaced.detail.replaced_by)}`,
        {
          hint: 'To stop the node from unlocking, remove that card.',
        },
      );
    }
    await confirm(`Remove card ${guid}? Node ${card.cn_uuid} will no longer unlock its volumes.`, argv.yes);
    await client.deleteCard(guid, { comment: argv.comment });
    printOutcome(json, true, 'PIVToken successfully removed.', { guid });
  },
});

const history = command({
  usage: 'history [guid]',
  describe: 'List removed and replaced cards',
  example: 'pivtoken history 97496DD1C8F053DE7450CD854D9C95B4',
  options: (parser) =>
    listOptions(parser)
      .positional('guid', guidArgument('Only this card'))
      .option('cn-uuid', { ...uuidArgument('Only the cards of this node'), alias: 'c' }),
  async run(argv) {
    const client = await connect(argv, 'operator');
    await printList(
      client.listHistory({ guid: argv.guid, cnUuid: argv.cnUuid }),
      {
        columns: ['guid', 'cn_uuid', 'active_range', 'comment'],
        long: ['serial', 'model', 'replaced_by'],
        others: ['created', 'deleted'],
        sort: 'deleted',
      },
      argv,
    );
  },
});

/** The card, if it is live through just this restore. With force, a repeat would take it back to older tokens. */
async function findRestored(client: KbmapiClient, guid: string, timestamp?: string, cnUuid?: string) {
  const card = await findIn(client.listCards({ guid }));
  const record = card && (await lastRecord(client, 'card.restore', guid));
  if (!card || record?.time !== card.created) return undefined;
  const range = String(record.detail.active_range);
  const entry = await findIn(client.listHistory({ guid }), ({ active_range }) => active_range === range);
  if (!entry || card.cn_uuid !== (cnUuid ?? entry.cn_uuid)) return undefined;
  return !timestamp || (entry.created <= timestamp && timestamp <= entry.deleted) ? card : undefined;
}

const restore = command({
  usage: 'restore <guid> [timestamp]',
  describe: 'Bring a card back from the history, with its recovery tokens',
  example: 'pivtoken restore 97496DD1C8F053DE7450CD854D9C95B4 2026-01-31T12:00:00Z',
  options: (parser) =>
    parser
      .positional('guid', GUID)
      .positional('timestamp', timeArgument('A time in the active range, to choose among several entries'))
      .options({
        force: {
          type: 'boolean',
          alias: 'f',
          describe: 'Move a live card with the same GUID or node to the history',
        },
        'cn-uuid': { ...uuidArgument('Restore the card to this node instead of its own'), alias: 'c' },
        json: jsonOption,
      }),
  async run(argv) {
    const client = await connect(argv, 'operator');
    const restored = await findRestored(client, argv.guid, argv.timestamp, argv.cnUuid);
    if (restored) {
      printOutcome(
        argv.json,
        false,
        `card ${argv.guid} is restored to node ${restored.cn_uuid} already.`,
        restored,
      );
      return;
    }
    const card = await client.restoreCard(argv.guid, {
      timestamp: argv.timestamp,
      cn_uuid: argv.cnUuid,
      force: argv.force,
    });
    printOutcome(argv.json, true, `PIVToken restored (${card.guid}) to node ${card.cn_uuid}.`, card);
  },
});

export const pivtokenCommands = [list, get, add, remove, history, restore];
