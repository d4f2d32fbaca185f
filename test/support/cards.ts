import { PivCard } from '../../src/piv/card.js';
import { FACTORY_MANAGEMENT_KEY } from '../../src/piv/defaults.js';
import { VirtualCard } from '../../src/vcard/virtual-card.js';
import { seededRandom } from './random.js';

export const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');

/** A new virtual card with PIV selected. `send` takes and returns hex, and `replug` resets the card. */
export async function openCard(options = {}) {
  const card = await VirtualCard.create({ random: seededRandom('card'), ...options });
  let connection = card.connect();
  const sent = [];
  const transport = {
    transmit(command) {
      sent.push(command.toString('hex'));
      return connection.transmit(command);
    },
    close: () => connection.close(),
  };
  return {
    card,
    sent,
    transport,
    piv: await PivCard.select(transport),
    send: async (command) => (await transport.transmit(hex(command))).toString('hex'),
    async replug() {
      await connection.close();
      connection = card.connect();
      await PivCard.select(transport);
    },
  };
}

/** As `openCard`, authenticated with the factory management key. */
export async function openAsManager(options = {}) {
  const opened = await openCard(options);
  if (!(await opened.piv.authenticate(FACTORY_MANAGEMENT_KEY)))
    throw new Error('the factory key was refused');
  return opened;
}

/** A transport that answers from a list of hex replies, or from a function, and keeps what it was `sent`. */
export function scriptedTransport(replies) {
  const sent = [];
  return {
    sent,
    async transmit(command) {
      sent.push(command.toString('hex'));
      const reply = Array.isArray(replies) ? replies[sent.length - 1] : replies(command);
      if (reply === undefined) throw new Error(`no reply is scripted for ${sent.at(-1)}`);
      return typeof reply === 'string' ? hex(reply) : reply;
    },
    close: async () => {},
  };
}

/** Runs `use` on the first card of a source, and lets go of it. */
export async function withCard(source, use) {
  const [reader] = await source.readers();
  const transport = await reader.connect();
  try {
    return await use(await PivCard.select(transport));
  } finally {
    await transport.close();
  }
}
