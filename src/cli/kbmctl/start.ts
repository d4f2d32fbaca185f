#!/usr/bin/env node
// Signals are dealt with before the command is loaded, which is most of its start-up.
import { forbidDebugger } from '../../common/debugger.js';

await forbidDebugger();
await import('./main.js');
