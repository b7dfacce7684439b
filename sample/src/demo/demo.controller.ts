import { Controller, Get, Param, ParseEnumPipe, Put } from '@nestjs/common';
import { FaultySink, SinkMode } from './faulty-sink.js';
import { Traffic, TrafficMode } from './traffic.js';

interface DemoState {
  readonly traffic: TrafficMode;
  readonly sink: SinkMode;
  readonly refused: number;
}

@Controller('demo')
export class DemoController {
  constructor(
    private readonly traffic: Traffic,
    private readonly sink: FaultySink,
  ) {}

  @Get()
  state(): DemoState {
    return { traffic: this.traffic.mode, sink: this.sink.mode, refused: this.traffic.refused };
  }

  @Put('traffic/:mode')
  setTraffic(@Param('mode', new ParseEnumPipe(TrafficMode)) mode: TrafficMode): void {
    this.traffic.mode = mode;
  }

  @Put('sink/:mode')
  setSink(@Param('mode', new ParseEnumPipe(SinkMode)) mode: SinkMode): void {
    this.sink.mode = mode;
  }
}
