import { hasCode } from '../common/errors.js';
import { type BusyOptions, DEFAULT_BUSY_TIMEOUT, retryWhileBusy } from './busy.js';
import { cardRemoved, readerBusy } from './errors.js';
import type { HelperReply, HelperRequest } from './pcsc-messages.js';
import { PcscPool, type PcscProcess } from './pcsc-process.js';
import type { CardSource, Transport } from './transport.js';

export interface PcscOptions extends BusyOptions {
  /** pcscd's socket. By default PCSCLITE_CSOCK_NAME, or else the system's. */
  socket?: string | undefined;
  /** For listing and for each command, in milliseconds. */
  timeout?: number;
}

/** A card waits 15 s for a touch. */
const DEFAULT_TIMEOUT = 30_000;
/** What a connection may take to power the card, beyond its wait for another program. */
const CONNECT_ALLOWANCE = 5000;

/** Cards behind pcscd. There is nothing to close, and it never keeps the process alive. */
export function pcscSource(options: PcscOptions = {}): CardSource {
  const { socket, timeout = DEFAULT_TIMEOUT, busyTimeout = DEFAULT_BUSY_TIMEOUT } = options;
  const pool = new PcscPool(socket);

  /** Takes a helper for its first request. Whoever gets it releases it. */
  async function begin(request: HelperRequest, reader?: string): Promise<[PcscProcess, HelperReply]> {
    const helper = pool.take();
    const limit = request.call === 'connect' ? busyTimeout + CONNECT_ALLOWANCE : timeout;
    try {
      return [helper, await helper.call(request, limit, reader)];
    } catch (error) {
      if (hasCode(error, 'ReaderBusy')) pool.release(helper);
      else helper.end();
      // A helper that was watching the readers can die of a replug or of pcscd's restart.
      if (helper.used && hasCode(error, 'PcscFailed', 'NoPcscd')) return begin(request, reader);
      throw error;
    }
  }

  function transport(helper: PcscProcess, reader: string): Transport {
    let closing: Promise<void> | undefined;
    const disconnect = () =>
      helper.call({ call: 'disconnect' }, timeout, reader).then(
        () => pool.release(helper),
        () => helper.end(),
      );
    return {
      async transmit(command) {
        if (closing) throw cardRemoved(reader);
        const { reply } = await helper.call({ call: 'transmit', command }, timeout, reader);
        // Some drivers report a card that left in mid-command as an empty reply.
        if (!reply?.length) throw cardRemoved(reader);
        return reply;
      },
      close: () => (closing ??= disconnect()),
    };
  }

  async function connect(reader: string): Promise<Transport> {
    try {
      const [helper] = await retryWhileBusy(() => begin({ call: 'connect', reader }, reader), options);
      return transport(helper, reader);
    } catch (error) {
      // During another program's transaction, pcscd makes us wait instead of refusing.
      throw hasCode(error, 'PcscTimeout') ? readerBusy(reader) : error;
    }
  }

  return {
    async readers() {
      const [helper, { readers = [] }] = await begin({ call: 'list' });
      pool.release(helper);
      return readers.map((name) => ({ name, connect: () => connect(name) }));
    },
  };
}
