import { KbmError } from '../../common/errors.js';
import { readText } from '../../common/files.js';
import { isRecord, parseEditedJson } from '../../common/json.js';
import type { CardWithTokens, CreateCardRequest } from '../../protocol/schemas/cards.js';
import { print, printJson } from '../shared/output.js';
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
    const source = argv.file === '-' ? 'standard input' : argv.file;
    const body = parseEditedJson(await readText(argv.file), source);
    if (!isRecord(body)) throw new KbmError('BadJson', `${source} must hold one JSON object`);
    const client = await connect(argv, 'operator');
    // The server checks the fields, and names the ones that are wrong.
    const { card, created } = await client.createCard(body as CreateCardRequest);
    if (argv.json) printJson(card, 0);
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
    }),
  async run(argv) {
    const client = await connect(argv, 'operator');
    const { cn_uuid } = (await client.getCard(argv.guid)) ?? notFound('pivtoken', 'pivtoken list');
    await confirm(`Remove card ${argv.guid}? Node ${cn_uuid} will no longer unlock its volumes.`, argv.yes);
    await client.deleteCard(argv.guid, { comment: argv.comment });
    print('PIVToken successfully removed.');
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
    const card = await client.restoreCard(argv.guid, {
      timestamp: argv.timestamp,
      cn_uuid: argv.cnUuid,
      force: argv.force,
    });
    if (argv.json) printJson(card, 0);
    else print(`PIVToken restored (${card.guid}) to node ${card.cn_uuid}.`);
  },
});

export const pivtokenCommands = [list, get, add, remove, history, restore];
