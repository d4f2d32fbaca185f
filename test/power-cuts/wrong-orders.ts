// Operations with two steps in the wrong order. Uncut, each ends just as the right order does.
import { intercept } from '../support/node.js';
import { OPERATIONS } from './operations.js';

const SET_MANAGEMENT_KEY = 0xff;
const STORE_MANAGEMENT_KEY = /^00db3fff..5c035fc109/;

/** `wrap` gives other parts to the first run after `prepare`. The reruns are the product's own. */
function withWrongOrder(operation, wrap) {
  let runs = 0;
  return {
    ...operation,
    detours: {},
    run: async (world, booted) =>
      operation.run(world, runs++ === 0 ? { ...booted, ...(await wrap(booted)) } : booted),
  };
}

const withClient = (context, client) => ({ context: { ...context, api: async () => client } });

/** The registration is held back until the card has its PIN. */
export function pinBeforeRegistration() {
  return withWrongOrder(OPERATIONS.provision, async ({ context }) => {
    let register;
    let pin;
    const holding = intercept(await context.api(), 'createCard', async (real, body, options) => {
      [pin, register] = [body.pin, () => real(body, options)];
    });
    const { context: held } = withClient(
      context,
      intercept(holding, 'getPin', async () => ({ pin })),
    );
    return { context: { ...held, lock: (job) => context.lock(job).then(() => register()) } };
  });
}

export function managementKeySetBeforeStored() {
  const reorder = ({ transmit, close }) => {
    let held;
    return {
      close,
      async transmit(command) {
        if (STORE_MANAGEMENT_KEY.test(command.toString('hex'))) return ((held = command), Buffer.of(0x90, 0));
        const reply = await transmit(command);
        return command[1] === SET_MANAGEMENT_KEY ? transmit(held) : reply;
      },
    };
  };
  return withWrongOrder(OPERATIONS.provision, async ({ context }) => {
    const [{ name, connect }] = await context.cards.readers();
    const readers = async () => [{ name, connect: async () => reorder(await connect()) }];
    return { context: { ...context, cards: { readers } } };
  });
}

/** A dataset's new ebox is held back until its key has been changed. */
export function keyChangedBeforeEboxStored() {
  return withWrongOrder(OPERATIONS['token renewal'], ({ volumes, run }) => {
    const reorder = (volume) => {
      const dataset = volume.name.slice('zfs:'.length);
      const write = (args, input?) => run({ program: 'zfs', args: [...args, dataset], input, writes: true });
      let held;
      const holding = intercept(volume, 'stage', async (_real, ebox) => (held = ebox));
      return intercept(holding, 'activate', async (_real, key, newKey) => {
        await volume.open(key);
        await write(['change-key', '-o', 'keyformat=raw'], newKey);
        await write(['set', `com.joyent.kbm:ebox=${held.toString('base64')}`]);
      });
    };
    return { volumes: volumes.map(reorder) };
  });
}

export function reportBeforeWriting() {
  return withWrongOrder(OPERATIONS['token renewal'], async ({ context }) => {
    const client = await context.api();
    const hasty = intercept(client, 'getDesiredState', async (real, guid, query, options) => {
      const state = await real(guid, query, options);
      await client.reportState(guid, { version: state.version, active: state.active.uuid }, options);
      return state;
    });
    return withClient(context, hasty);
  });
}
